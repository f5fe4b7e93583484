import math
from functools import partial
from pathlib import Path

import pytest
import torch
from support import TINY, epochs, succeed
from torch import nn
from torch.nn import functional

import pdegcnn
from pdegcnn.errors import InputError
from pdegcnn.tasks import Classification, Restoration, Segmentation, losses
from pdegcnn.tasks.classification import Balanced


def test_dice_is_the_papers():
    assert losses.dice(torch.zeros(4), torch.tensor([1.0, 0, 0, 0])) == 1 - (2 * 0.5 + 1) / (2 + 1 + 1)


def test_two_logits_give_what_their_difference_gives():
    logits, target, weight = torch.randn(3, 2, 5, 5), torch.randint(2, (3, 5, 5)), torch.tensor([1.0, 4.0])
    single = logits.diff(dim=1), target[:, None].float()
    torch.testing.assert_close(losses.dice(logits, target), losses.dice(*single))
    torch.testing.assert_close(losses.cross_entropy(*single, weight), functional.cross_entropy(logits, target, weight))


def test_a_rare_class_weighs_as_much_as_a_common_one():
    loss = Balanced()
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


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_loss_of_the_users_keeps_the_grid_and_the_void_has_no_gradient(outputs):
    def edges(logits, target):
        return (logits[:, -1].sigmoid().diff() - (target.view_as(logits[:, 0]) > 0).float().diff()).square().mean()

    logits = torch.randn(2, outputs, 6, 6, requires_grad=True)
    target = torch.randint(max(2, outputs), (2, 1, 6, 6), dtype=torch.int16)
    task = Segmentation(nn.Identity(), edges)
    whole = torch.autograd.grad(task.criterion(logits, target), logits)[0]
    target[0, 0, 0, 0] = -1
    (gradient,) = torch.autograd.grad(task.criterion(logits, target), logits)
    assert not gradient[0, :, 0, 0].any()
    torch.testing.assert_close(gradient[:, :, 1:], whole[:, :, 1:])


@pytest.mark.parametrize("to_onehot_y", [True, False])
def test_monais_loss_gets_the_target_that_it_takes(to_onehot_y):
    from monai.losses import DiceCELoss, DiceLoss

    kind = DiceCELoss if to_onehot_y else DiceLoss
    logits, target = torch.randn(2, 3, 6, 6), torch.randint(3, (2, 1, 6, 6), dtype=torch.int16)
    task = Segmentation(nn.Identity(), kind(to_onehot_y=to_onehot_y, softmax=True))
    expected = kind(to_onehot_y=True, softmax=True)(logits, target.long())
    for _ in range(2):
        torch.testing.assert_close(task.criterion(logits, target), expected)


@pytest.mark.parametrize("outputs", [1, 3])
def test_our_losses_read_nothing_on_the_host(outputs):
    """A tensor without data cannot be read."""
    logits = torch.zeros(2, outputs, 6, 6, device="meta")
    target = torch.zeros(2, 1, 6, 6, dtype=torch.int16, device="meta")
    assert Segmentation(nn.Identity(), "cross_entropy_dice").criterion(logits, target).shape == ()


def test_deep_supervision_halves_the_weight_of_each_coarser_output():
    task, target = Segmentation(nn.Identity(), "cross_entropy"), torch.ones(1, 1, 8, 8, dtype=torch.bool)
    outputs = [torch.full((1, 1, side, side), logit) for side, logit in ((8, 0.0), (4, 1.0), (2, 2.0))]
    each = [math.log(1 + math.exp(-logit)) for logit in (0, 1, 2)]
    assert task.supervised_loss(outputs, target) == pytest.approx((4 * each[0] + 2 * each[1] + each[2]) / 7)


def test_a_target_is_never_broadcast():
    with pytest.raises(InputError, match="do not fit a target"):
        Restoration(nn.Identity()).criterion(torch.zeros(2, 3, 4, 4), torch.zeros(2, 1, 4, 4))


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


def test_a_penalty_is_trained_and_logged_and_a_list_of_outputs_trains():
    Path("parts.py").write_text(
        """import torch

class Pulled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.value = torch.nn.Parameter(torch.zeros(()))

    def penalty(self):
        return (self.value - 5).square()

class TwoHeads(torch.nn.Module):
    def __init__(self, in_channels, out_channels):
        super().__init__()
        self.fine, self.coarse = (torch.nn.Conv2d(in_channels, out_channels, 3, s, 1) for s in (1, 2))
        self.pulled = Pulled()
        torch.nn.init.zeros_(self.coarse.weight)

    def forward(self, images):
        return [self.fine(images), self.coarse(images)] if self.training else self.fine(images)
"""
    )
    succeed("train", "synthetic/cnn6", *TINY, "plugins=[parts.py]", "model.network=parts.TwoHeads", "out=run")
    first, second = (float(row["train/penalty"]) for row in epochs("run"))
    assert 24 < second < first < 25
    network = pdegcnn.load_model("run", ["parts.py"])
    assert all(parameter.any() for parameter in network.parameters())
