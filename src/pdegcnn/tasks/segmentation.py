"""Segmentation: one logit a pixel for two classes, or one for each class."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pdegcnn.common.facts import Facts
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.tiling import TiledInference
from pdegcnn.scores.applying import Segmented, score_masks, score_metric
from pdegcnn.scores.registry import SCORES
from pdegcnn.tasks import losses
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.metrics import ClassOverlaps, SegmentationScores


class Segmentation(Task):
    """Targets are [B, 1, H, W] or [B, H, W], or with a depth: 0 is the background, and −1 is void.

    Neither loss nor score sees the void. A resampled volume is scored on its own grid, against the batch's `original`.
    The loss is by default the paper's soft Dice for one logit, and cross-entropy with Dice for several.
    """

    kind = "segmentation"
    headline = rising = "dice"
    losses = {  # noqa: RUF012
        "dice": losses.dice,
        "cross_entropy": losses.cross_entropy,
        "cross_entropy_dice": losses.cross_entropy_dice,
    }
    regions: Mapping[str, Sequence[int]] | None = None  # unions of classes to score, by default the DataModule's
    _segment: TiledInference | None = None

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.regions = self.regions or self._of_data("facts", Facts()).regions

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        target, single = _checked(target, logits), logits.shape[1] == 1
        if target.dtype.is_signed and not (labelled := target[:, 0] >= 0).all():
            if not labelled.any():
                return 0 * logits.sum()
            # As one image of a single column, so that any loss leaves the void out.
            logits, target = (x.movedim(1, 0)[:, labelled][None, :, :, None] for x in (logits, target))
        loss = self.loss if self.loss is not None else losses.dice if single else losses.cross_entropy_dice
        return losses.on_device(loss, logits.device)(logits, target.to(logits.dtype) if single else target[:, 0].long())

    def on_validation_start(self) -> None:
        self._segment = None  # since training moves the network's reach

    on_test_start = on_predict_start = on_validation_start

    def infer(self, images: Tensor) -> Tensor:
        self._segment = self._segment or TiledInference(self.network)
        return self._segment(images)

    def score(self, logits: Tensor, batch: Batch) -> None:
        (logits, target), count = _on_own_grid(logits, batch), logits.shape[1]
        if self.metric is None:
            self.metric = (ClassOverlaps(count) if count > 2 else SegmentationScores()).to(self.device)
        if count > 2:
            self.metric.update(logits.max(1).indices, target[:, 0])
        else:
            self.metric.update(logits.diff(dim=1) if count == 2 else logits, target, batch.get("fov"))

    def score_cases(self, logits: Tensor, batch: Batch) -> list[dict[str, Any]]:
        logits, target = _on_own_grid(logits, batch)
        if logits.shape[1] == 1:
            logits = torch.cat((torch.zeros_like(logits), logits), 1)
        spacings = batch["spacing"].tolist() if "spacing" in batch else [[1.0] * (logits.dim() - 2)] * len(logits)
        functions = [*([] if "dice" in self.directions else [SCORES["dice"]]), *self.functions]
        names, rows = self._names(logits.shape[1]), []
        for found, label, spacing in zip(logits, target.cpu(), spacings, strict=True):
            predicted = (found[1] > found[0] if len(found) == 2 else found.max(0).indices).cpu().numpy()
            row = score_masks(
                functions, Segmented(predicted, label[0].numpy(), tuple(spacing), names, self.regions or {})
            )
            for score in self.metrics if label.max() >= 0 else ():
                row |= score_metric(score, found[None].softmax(1).cpu(), label)
            rows.append(row)
        return rows

    def try_scores(self, shape: Sequence[int]) -> None:
        """On a case with every class, and on one with nothing to find."""
        shape, generator = (2, shape[1], *[8] * (len(shape) - 2)), torch.Generator().manual_seed(0)
        logits = torch.randn(shape, generator=generator)
        target = torch.randint(max(2, shape[1]), (2, 1, *shape[2:]), generator=generator)
        logits[1, 0], target[1] = -9 if shape[1] == 1 else 9, 0
        self.score_cases(logits, {"target": target})

    def summarize(self) -> dict[str, float]:
        assert self.metric is not None
        if isinstance(self.metric, ClassOverlaps):
            return self.metric.scores(self._names(len(self.metric.confusion)), self.regions or {})
        return {name: float(value) for name, value in self.metric.compute().items()}


def _on_own_grid(logits: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """The logits and the class indices [B, 1, ...], on the grid that the label was drawn on."""
    logits = resize(logits, *batch["original"].shape[2:]) if "original" in batch else logits
    target = _checked(batch.get("original", batch["target"]), logits)
    return logits, (target.round() if target.is_floating_point() else target).long()


def _checked(target: Tensor, logits: Tensor) -> Tensor:
    """With an axis of one channel."""
    shaped = target[:, None] if target.dim() < logits.dim() else target
    if logits.dim() not in (4, 5) or shaped.shape != (len(logits), 1, *logits.shape[2:]):
        raise InputError(f"Logits of shape {list(logits.shape)} do not fit a target of shape {list(target.shape)}.")
    if shaped.dtype != torch.bool and shaped.numel():
        low, high = map(float, shaped.aminmax())
        if not -1 <= low <= high <= (last := max(1, logits.shape[1] - 1)):
            raise InputError(
                f"The target has values from {low:g} to {high:g}, but the network's classes are 0 to {last}, "
                "with −1 for void."
            )
    return shaped
