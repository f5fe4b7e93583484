"""The scores that are pooled over a split. Those of segmentation take constant memory."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_auroc
from torchmetrics.utilities import dim_zero_cat

# Logits are binned by their inverse sinh: finely near 0, and still apart where the sigmoid has saturated.
_BINS, _RANGE = 1 << 15, 8.0
_UNIT = 1 << 40  # per-image Dice is summed in fixed point, so that the order of the images and ranks does not matter


class SegmentationScores(Metric):
    """Dice at probability 0.5, pooled over all pixels and as a mean over images, and the area under the ROC curve.

    Scores inside the field of view are given only if there were masks for it. A target of −1 is left out.
    """

    full_state_update = False
    histogram: Tensor  # [everywhere or inside the field of view, label, bin]
    dice_sum: Tensor
    images: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("histogram", torch.zeros(2, 2, _BINS, dtype=torch.long), dist_reduce_fx="sum")
        self.add_state("dice_sum", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, logits: Tensor, target: Tensor, fov: Tensor | None = None) -> None:
        # The upper half of the bins is exactly logit > 0.
        bins = (
            (logits.float().nan_to_num().asinh() * (_BINS / 2 / _RANGE)).ceil().clamp(1 - _BINS // 2, _BINS // 2).long()
        )
        cells = bins + (_BINS // 2 - 1) + target * _BINS
        for index, image in enumerate(cells):
            labelled = image >= 0
            counts = image[labelled].bincount(minlength=2 * _BINS).view(2, _BINS)
            self.histogram[0] += counts
            if labelled.any():
                self.dice_sum += round(_dice(counts) * _UNIT)
                self.images += 1
            if fov is not None:
                inside = labelled & fov[index].bool()
                self.histogram[1] += image[inside].bincount(minlength=2 * _BINS).view(2, _BINS)

    def compute(self) -> dict[str, Tensor]:
        everywhere, inside = self.histogram.cpu()
        scores = {
            "dice": _dice(everywhere),
            "dice_mean": int(self.dice_sum) / max(int(self.images), 1) / _UNIT,
            "iou": _dice(everywhere) / (2 - _dice(everywhere)),
            "auc": _auc(everywhere),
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

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.add_state("confusion", torch.zeros(classes, classes, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, predicted: Tensor, target: Tensor) -> None:
        cells = (target * len(self.confusion) + predicted)[target >= 0]
        self.confusion += cells.bincount(minlength=self.confusion.numel()).view_as(self.confusion)

    def compute(self) -> Tensor:
        return self.confusion.cpu()

    def scores(self, names: Sequence[str], regions: Mapping[str, Sequence[int]]) -> dict[str, float]:
        confusion = self.compute()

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
        each = overlaps({**classes, **regions})
        return means | {f"{score}/{name}": value for score, found in each.items() for name, value in found.items()}


class ClassificationScores(Metric):
    """Error and accuracy; and balanced accuracy and one-against-the-rest AUC, as means over the classes that occur."""

    full_state_update = False
    rows: list[Tensor]  # [samples, 1 + classes]: the target, then the logits

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, target: Tensor) -> None:
        self.rows.append(torch.cat((target[:, None].float(), logits), 1))

    def compute(self) -> dict[str, Any]:
        rows = dim_zero_cat(self.rows).cpu().double()  # in this order, since Apple's GPU has no float64
        target, logits, classes = rows[:, 0].long(), rows[:, 1:], rows.shape[1] - 1
        confusion = (target * classes + logits.argmax(1)).bincount(minlength=classes**2).view(classes, classes)
        right, totals, present = confusion.diagonal().double(), confusion.sum(1), target.unique()
        scores = {
            "samples": (logits, target),
            "confusion": confusion,
            "error": (len(target) - right.sum()) / len(target),
            "accuracy": right.sum() / len(target),
            "balanced_accuracy": (right / totals)[present].mean(),
        }
        if len(present) > 1:
            scores["auc"] = torch.stack([_auc_against_the_rest(logits, target, int(c)) for c in present]).mean()
        return scores


def _auc_against_the_rest(logits: Tensor, target: Tensor, chosen: int) -> Tensor:
    """From the ranks of the log odds, since probabilities saturate."""
    odds = logits[:, chosen] - logits.index_fill(1, torch.tensor(chosen), -torch.inf).logsumexp(1)
    return binary_auroc(odds.unique(return_inverse=True)[1].double() / len(odds), target == chosen).double()
