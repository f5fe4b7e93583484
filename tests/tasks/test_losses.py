import math

import pytest
import torch
from torch import nn
from torch.nn import functional

from pdegcnn.tasks import Segmentation, losses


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
