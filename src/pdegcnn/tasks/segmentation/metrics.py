"""The metrics of segmentation that are pooled over a split. They take constant memory."""

import statistics
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

# Logits are binned by their inverse sinh: finely near 0, and still apart where the sigmoid has saturated.
_BINS, _RANGE = 1 << 15, 8.0
_UNIT = 1 << 40  # per-image Dice is summed in fixed point, so that the order of the images and ranks does not matter


class SegmentationScores(Metric):
    """Dice at probability 0.5, pooled over all pixels and as a mean over images, and the area under the ROC curve.

    The mean leaves out images without foreground. `false_alarm` is the share of those in which any is predicted.
    Scores inside the field of view are given only if there were masks for it. A target of −1 is left out.
    """

    full_state_update = False
    histogram: Tensor  # [everywhere or inside the field of view, label, bin]
    dice_sum: Tensor
    images: Tensor  # with foreground
    empty_images: Tensor
    false_alarms: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("histogram", torch.zeros(2, 2, _BINS, dtype=torch.long), dist_reduce_fx="sum")
        for name in ("dice_sum", "images", "empty_images", "false_alarms"):
            self.add_state(name, torch.tensor(0), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor, fov: Tensor | None = None) -> None:
        # The upper half of the bins is exactly logit > 0.
        scaled = logits.float().nan_to_num().asinh() * (_BINS / 2 / _RANGE)
        bins = scaled.ceil().clamp(1 - _BINS // 2, _BINS // 2).long()
        cells = bins + (_BINS // 2 - 1) + target * _BINS
        for index, image in enumerate(cells):
            labelled = image >= 0
            counts = image[labelled].bincount(minlength=2 * _BINS).view(2, _BINS)
            self.histogram[0] += counts
            if counts[1].any():
                self.dice_sum += round(_dice(counts) * _UNIT)
                self.images += 1
            elif counts[0].any():
                self.false_alarms += counts[0, _BINS // 2 :].any()
                self.empty_images += 1
            if fov is not None:
                inside = labelled & fov[index].bool()
                self.histogram[1] += image[inside].bincount(minlength=2 * _BINS).view(2, _BINS)

    def compute(self) -> dict[str, Tensor]:
        everywhere, inside = self.histogram.cpu()
        scores = {
            "dice": _dice(everywhere),
            "dice_mean": int(self.dice_sum) / int(self.images) / _UNIT if self.images else None,
            "iou": _dice(everywhere) / (2 - _dice(everywhere)),
            "auc": _auc(everywhere),
            "false_alarm": int(self.false_alarms) / int(self.empty_images) if self.empty_images else None,
        }
        if inside.any():
            scores |= {"dice_fov": _dice(inside), "auc_fov": _auc(inside)}
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in scores.items() if value is not None}


def _dice(counts: Tensor) -> float:
    """1 if there is nothing to find and nothing was found."""
    hits, total = int(counts[1, _BINS // 2 :].sum()), int(counts[:, _BINS // 2 :].sum() + counts[1].sum())
    return 2 * hits / total if total else 1.0


def _auc(counts: Tensor) -> float | None:
    negatives, positives = counts.double()
    pairs = float(negatives.sum() * positives.sum())
    return float((positives * (negatives.cumsum(0) - negatives / 2)).sum()) / pairs if pairs else None


class ClassOverlaps(Metric):
    """Dice and IoU of each class and region, pooled over all pixels, and their means over the foreground's classes.

    One that is neither labelled nor predicted anywhere has no score. torchmetrics' own count would make a table of
    pixels × classes² under deterministic algorithms.
    """

    full_state_update = False
    confusion: Tensor  # [label, prediction]
    empty_images: Tensor
    false_alarms: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.add_state("confusion", torch.zeros(classes, classes, dtype=torch.long), dist_reduce_fx="sum")
        for name in ("empty_images", "false_alarms"):
            self.add_state(name, torch.tensor(0), dist_reduce_fx="sum")

    def update(self, predicted: Tensor, target: Tensor) -> None:
        cells = (target * len(self.confusion) + predicted)[target >= 0]
        self.confusion += cells.bincount(minlength=self.confusion.numel()).view_as(self.confusion)
        empty = target.flatten(1).amax(1) == 0
        self.empty_images += empty.sum()
        self.false_alarms += (empty & ((predicted > 0) & (target == 0)).flatten(1).any(1)).sum()

    def compute(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.confusion.cpu(), self.false_alarms.clone(), self.empty_images.clone()

    def scores(self, names: Sequence[str], regions: Mapping[str, Sequence[int]]) -> dict[str, float]:
        confusion, false_alarms, empty_images = self.compute()

        def overlaps(unions: Mapping[str, Sequence[int]]) -> dict[str, dict[str, float]]:
            dice, iou = {}, {}
            for name, members in unions.items():
                labelled, predicted = confusion[list(members)], confusion[:, list(members)]
                hits, total = int(labelled[:, list(members)].sum()), int(labelled.sum() + predicted.sum())
                if total:
                    dice[name], iou[name] = 2 * hits / total, hits / (total - hits)
            return {"dice": dice, "iou": iou}

        classes = {name: [index] for index, name in enumerate(names) if index}
        means = {score: statistics.fmean(found.values() or [1]) for score, found in overlaps(classes).items()}
        if empty_images:
            means["false_alarm"] = int(false_alarms) / int(empty_images)
        each = overlaps({**classes, **regions})
        return means | {f"{score}/{name}": value for score, found in each.items() for name, value in found.items()}
