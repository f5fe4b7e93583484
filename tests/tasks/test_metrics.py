import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torchmetrics.functional.classification import binary_auroc, binary_f1_score, binary_jaccard_index

from pdegcnn.tasks import Classification
from pdegcnn.tasks.segmentation.metrics import ClassOverlaps, SegmentationScores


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
        "iou": binary_jaccard_index(logits > 0, target),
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
    assert metric.compute() == {"dice": 1, "iou": 1, "false_alarm": 0}


def test_void_pixels_and_images_change_no_score():
    logits, target, fov = torch.randn(2, 1, 9, 9), torch.randint(2, (2, 1, 9, 9)), torch.rand(2, 1, 9, 9) < 0.7
    cut, voided = SegmentationScores(), SegmentationScores()
    cut.update(*(tensor[:1, :, :5] for tensor in (logits, target, fov)))
    target[1], target[0, 0, 5:] = -1, -1
    voided.update(logits, target, fov)
    assert voided.compute() == cut.compute()


def test_overlaps_of_each_class_leave_out_the_background_the_void_and_absent_classes():
    metric = ClassOverlaps(4)
    metric.update(torch.tensor([[0, 1, 1, 2, 2, 3, 0]]), torch.tensor([[0, 1, 2, 2, 2, -1, 2]]))
    expected = {"dice/a": 2 / 3, "dice/b": 4 / 6, "iou/a": 1 / 2, "iou/b": 2 / 4, "dice": 2 / 3, "iou": 1 / 2}
    expected |= {"dice/whole": 8 / 9, "iou/whole": 4 / 5}
    assert metric.scores(["background", "a", "b", "c"], {"whole": [1, 2]}) == pytest.approx(expected)


def test_an_uneven_set_is_not_flattered_and_saturated_logits_keep_their_order():
    task = Classification(torch.nn.Identity())
    margins = torch.tensor([-40.0, -35, -30, -20, -25])  # always the common class, but not equally sure
    scores = task.score_split(torch.stack((0 * margins, margins), 1), torch.tensor([0, 0, 0, 0, 1]))
    assert task.confusion == [[4, 0], [1, 0]]
    assert scores == pytest.approx({"error": 0.2, "accuracy": 0.8, "balanced_accuracy": 0.5, "auc": 0.75})


class Results(TorchDispatchMode):
    """Keeps the type and size of every tensor that is computed."""

    def __enter__(self):
        self.found = []
        return super().__enter__()

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if isinstance(result := operator(*arguments, **keywords or {}), torch.Tensor):
            self.found.append((result.dtype, result.numel()))
        return result


@pytest.mark.parametrize(
    ("metric", "given"),
    [
        (ClassOverlaps(14), torch.randint(14, (2, 1, 50, 50, 50))),
        (SegmentationScores(), (torch.randn(1, 1, 400, 400), torch.randint(2, (1, 1, 400, 400)))),
    ],
)
def test_on_the_device_nothing_is_float64_or_much_larger_than_the_input_even_if_deterministic(metric, given):
    """Apple's GPU has no float64."""
    torch.use_deterministic_algorithms(True)
    try:
        with Results() as results:
            metric.update(*given)
    finally:
        torch.use_deterministic_algorithms(False)
    types, sizes = zip(*results.found, strict=True)
    assert torch.float64 not in types
    assert max(sizes) <= 2 * given[0].numel()
