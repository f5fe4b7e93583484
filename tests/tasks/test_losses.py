import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional

from pdegcnn.tasks import Classification, Segmentation, losses


def test_dice_is_the_papers():
    assert losses.dice(torch.zeros(4), torch.tensor([1.0, 0, 0, 0])) == 1 - (2 * 0.5 + 1) / (2 + 1 + 1)


def test_two_logits_give_what_their_difference_gives():
    logits, target, weight = torch.randn(3, 2, 5, 5), torch.randint(2, (3, 5, 5)), torch.tensor([1.0, 4.0])
    single = logits.diff(dim=1), target[:, None].float()
    torch.testing.assert_close(losses.dice(logits, target), losses.dice(*single))
    torch.testing.assert_close(losses.cross_entropy(*single, weight), functional.cross_entropy(logits, target, weight))


def test_a_rare_class_weighs_as_much_as_a_common_one():
    loss = losses.Balanced()
    loss.count([9, 1])
    logits, target = torch.tensor([[2.0, 0.0]] * 10), torch.tensor([0] * 9 + [1])
    assert loss(logits, target) == pytest.approx((math.log(1 + math.exp(-2)) + math.log(1 + math.exp(2))) / 2)


@pytest.mark.parametrize(
    ("outputs", "loss"), [(1, None), (3, None), (1, nn.BCEWithLogitsLoss()), (3, nn.CrossEntropyLoss())]
)
def test_no_loss_sees_the_void(outputs, loss):
    task, logits = Segmentation(nn.Identity(), loss), torch.randn(2, outputs, 6, 6, requires_grad=True)
    target = torch.randint(max(2, outputs), (2, 1, 6, 6), dtype=torch.int16)
    expected = task.criterion(logits[:, :, :4], target[:, :, :4])
    target[:, :, 4:] = -1
    torch.testing.assert_close(task.criterion(logits, target), expected)
    task.criterion(logits, torch.full_like(target, -1)).backward()
    assert not logits.grad.any()


@pytest.mark.parametrize("weight", [None, torch.tensor([1.0, 4.0, 0.5])])
@pytest.mark.parametrize("shape", [(5, 5), (3, 4, 5)])
def test_many_classes_avoid_the_reduction_that_cuda_cannot_make_deterministic(shape, weight):
    logits, target = torch.randn(2, 3, *shape), torch.randint(3, (2, *shape))
    with torch.profiler.profile(record_shapes=True) as profile:
        found = losses.cross_entropy(logits, target, weight)
    assert [event.concrete_inputs[3] for event in profile.events() if event.name == "aten::nll_loss2d_forward"] == [0]
    torch.testing.assert_close(found, functional.cross_entropy(logits, target, weight))


@pytest.mark.parametrize("kind", [Segmentation, Classification])
def test_a_functions_arguments_follow_the_logits_to_their_device(kind):
    def devices(logits, target, weights, other):
        return {weights[0].device.type, weights[1].pos_weight.device.type, other.keywords["weight"].device.type}

    weights = [torch.ones(1), nn.BCEWithLogitsLoss(pos_weight=torch.ones(1))]
    loss = partial(devices, weights=weights, other=partial(functional.cross_entropy, weight=torch.ones(2)))
    logits = torch.zeros((2, 1, 4, 4) if kind is Segmentation else (2, 2), device="meta")
    target = torch.zeros((2, 4, 4) if kind is Segmentation else (2,), dtype=torch.bool, device="meta")
    assert kind(nn.Identity(), loss).criterion(logits, target) == {"meta"}
