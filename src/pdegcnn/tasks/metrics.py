"""Dice and AUC over whole images, in constant memory."""

import torch
from torch import Tensor
from torchmetrics import Metric

# Logits are binned by their inverse sinh: finely near 0, and still apart where the sigmoid has saturated.
_BINS, _RANGE = 1 << 15, 8.0
_UNIT = 1 << 40  # per-image Dice is summed in fixed point, so that the order of the images and ranks does not matter


class SegmentationScores(Metric):
    """Dice at probability 0.5, pooled over all pixels and as a mean over images, and the area under the ROC curve.

    Scores inside the field of view are given only if there were masks for it.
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
            counts = image.flatten().bincount(minlength=2 * _BINS).view(2, _BINS)
            self.histogram[0] += counts
            self.dice_sum += round(_dice(counts) * _UNIT)
            self.images += 1
            if fov is not None:
                self.histogram[1] += image[fov[index]].bincount(minlength=2 * _BINS).view(2, _BINS)

    def compute(self) -> dict[str, Tensor]:
        everywhere, inside = self.histogram.cpu()
        scores = {
            "dice": _dice(everywhere),
            "dice_mean": int(self.dice_sum) / int(self.images) / _UNIT,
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
