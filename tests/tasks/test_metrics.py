import pytest
import torch
from torchmetrics.functional.classification import binary_auroc, binary_f1_score

from pdegcnn.tasks.metrics import SegmentationScores
from pdegcnn.tasks.segmentation import soft_dice_loss


@pytest.mark.parametrize("spread", [0.1, 40.0])
def test_scores_against_exact_ones(spread):
    target = torch.rand(3, 1, 50, 50) < torch.tensor([0.05, 0.2, 0.5]).view(3, 1, 1, 1)
    logits, fov = spread * (torch.randn(target.shape) + 2 * target - 1), torch.rand(target.shape) < 0.7
    logits[0, 0, 0, :3] = torch.tensor([0, 1e-9, -1e-9])
    metric = SegmentationScores()
    for index in range(3):
        metric.update(*(tensor[index : index + 1] for tensor in (logits, target, fov)))
    ranks = logits.flatten().argsort().argsort().view(target.shape) / logits.numel()  # which cannot saturate
    expected = {
        "dice": binary_f1_score(logits > 0, target),
        "dice_mean": sum(binary_f1_score(a > 0, b) for a, b in zip(logits, target, strict=True)) / 3,
        "dice_fov": binary_f1_score(logits[fov] > 0, target[fov]),
        "auc": binary_auroc(ranks, target),
        "auc_fov": binary_auroc(ranks[fov], target[fov]),
    }
    assert {k: float(v) for k, v in metric.compute().items()} == pytest.approx(
        {k: float(v) for k, v in expected.items()}, abs=2e-5
    )


def test_scores_that_are_not_defined_are_left_out():
    metric = SegmentationScores()
    metric.update(-torch.ones(1, 1, 4, 4), torch.zeros(1, 1, 4, 4, dtype=torch.bool))
    assert metric.compute() == {"dice": 1, "dice_mean": 1}


def test_the_loss_is_the_papers():
    assert soft_dice_loss(torch.zeros(4), torch.tensor([True, False, False, False])) == 1 - (2 * 0.5 + 1) / (2 + 1 + 1)
