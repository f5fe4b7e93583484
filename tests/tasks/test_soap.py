"""The batched SOAP against pytorch_optimizer's."""

import copy

import pytest
import torch
from pytorch_optimizer import SOAP

from pdegcnn.tasks.soap import BatchedSOAP

SHAPES = [(4, 4), (4, 3, 2, 5), (4, 4), (1, 4, 1, 1), (4,), (), (4, 3, 2, 5), (1, 1), (3, 12), (4, 4)]


def build(kind, weights):
    """The last group is not preconditioned, and the axis of length 12 is too long to be."""
    groups = [
        {"params": weights[:-1], "max_precondition_dim": 10},
        {"params": weights[-1:], "max_precondition_dim": 0, "lr": 0.1},
    ]
    if kind is SOAP:
        return SOAP(groups, 0.03, (0.93, 0.98), weight_decay=0.01, precondition_frequency=5)
    return BatchedSOAP(groups, 0.03, (0.93, 0.98), 0.01, 5)


def train(optimizer, weights, steps):
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for weight in weights:
            weight.grad = weight.detach() + torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
        if step in (0, 1, 7):  # as for a block that joins late, or is skipped
            weights[2].grad = None
        optimizer.step()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_it_gives_the_librarys_weights(dtype, tolerance):
    start = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in SHAPES]
    found, expected = copy.deepcopy(start), copy.deepcopy(start)
    train(build(BatchedSOAP, found), found, range(23))
    train(build(SOAP, expected), expected, range(23))
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)
    assert all((after - before).abs().max() > 0.02 for after, before in zip(found, start, strict=True))


@pytest.mark.parametrize(("first", "second"), [(SOAP, BatchedSOAP), (BatchedSOAP, SOAP)])
def test_each_resumes_from_the_others_state(first, second):
    found = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in SHAPES]
    expected = copy.deepcopy(found)
    train(build(SOAP, expected), expected, range(17))
    interrupted, resumed = build(first, found), build(second, found)
    train(interrupted, found, range(9))
    resumed.load_state_dict(interrupted.state_dict())
    train(resumed, found, range(9, 17))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-7)
