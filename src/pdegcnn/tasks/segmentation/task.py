"""The segmentation task: one logit a pixel for two classes, or one for each class."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.loaders import Batch
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.spec import ModelSpec
from pdegcnn.scores.applying import Segmented, score_masks, score_metric
from pdegcnn.scores.registry import SCORES
from pdegcnn.tasks import losses
from pdegcnn.tasks.activations import apply_threshold
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import EvaluatedCase, Example
from pdegcnn.tasks.prediction import Prediction, PredictionInput
from pdegcnn.tasks.registry import register_task
from pdegcnn.tasks.segmentation import masks
from pdegcnn.tasks.segmentation.loss import MaskLoss
from pdegcnn.tasks.segmentation.metrics import ClassOverlaps, SegmentationScores


@register_task("segmentation")
class Segmentation(Task):
    """A class for each pixel. Targets are [B, 1, H, W] or [B, H, W], or with a depth: 0 is background, and −1 void.

    Neither loss nor score counts the void. A resampled volume is scored on its own grid, against the batch's
    `original`. The loss is by default the paper's soft Dice for one logit, and cross-entropy with Dice for several.
    """

    dense, activation, headline = True, "softmax", "dice"
    higher_is_better = {  # noqa: RUF012
        **dict.fromkeys(("dice", "dice_mean", "iou", "auc", "dice_fov", "auc_fov"), True),
        "false_alarm": False,
    }
    losses = {  # noqa: RUF012
        "dice": losses.dice,
        "cross_entropy": losses.cross_entropy,
        "cross_entropy_dice": losses.cross_entropy_dice,
    }
    comparison_scores = ("cldice", "betti", "hd95", "nsd")
    data_kinds = ("masks", "drive", "synthetic", "lines")
    data_keys = ("label_values", "void", "palette", "fov", "patch_anywhere", "patch_overlap")

    regions: Mapping[str, Sequence[int]] | None = None  # unions of classes to score, by default the DataModule's
    _extremes: Tensor | None = None  # the lowest and highest value of the training targets on a GPU

    @classmethod
    def count_outputs(cls, model: ModelSpec, facts: DatasetFacts) -> None:
        """Set model.mask_classes, from which the outputs follow."""
        model.mask_classes = len(facts.classes) or model.mask_classes

    def match_data(self, model: ModelSpec, data: DatasetFacts) -> None:
        trained = model.mask_classes
        if data.labels and len(data.classes) != trained:
            advice = "Set data.label_values"
            if trained == 2:
                advice = f"data.label_values=[{data.labels['values'][0]},rest] makes one foreground"
            found = list_in_words(data.classes, 8)
            raise InputError(f"The weights are for {trained} classes, but the masks have {found}. {advice}.")

    def on_train_epoch_end(self) -> None:
        if self._extremes is not None:
            low, high = self._extremes.tolist()
            _check_range(low, high, self._last_class)

    def criterion(self, outputs: Tensor, target: Tensor) -> Tensor:
        loss = self.loss_function(outputs)
        if self.loss is None and outputs.shape[1] > 1:
            loss = losses.cross_entropy_dice
        return self._mask_loss(loss, outputs, self._checked(target, outputs))

    @cached_property
    def _mask_loss(self) -> MaskLoss:
        return MaskLoss()

    def reset_scores(self) -> None:
        self.metric: ClassOverlaps | SegmentationScores | None = None  # the first batch shows which
        self._distance_units: set[str] = set()

    def update_scores(self, outputs: Tensor, batch: Batch) -> None:
        logits, target = self._on_own_grid(outputs, batch)
        count = logits.shape[1]
        if self.metric is None:
            self.metric = (ClassOverlaps(count) if count > 2 else SegmentationScores()).to(self.device)
        if isinstance(self.metric, ClassOverlaps):
            self.metric.update(masks.decide(logits), target[:, 0])
        else:
            self.metric.update(logits.diff(dim=1) if count == 2 else logits, target, batch.get("fov"))
        self._distance_units.add("mm" if "spacing" in batch else "px")

    def compute_scores(self) -> dict[str, float]:
        assert self.metric is not None
        self.units = {"hd95": " or ".join(sorted(self._distance_units))}
        if isinstance(self.metric, ClassOverlaps):
            return self.metric.scores(self.class_names(len(self.metric.confusion)), self.regions or self.facts.regions)
        return {name: float(value) for name, value in self.metric.compute().items()}

    def score_cases(self, outputs: Tensor, batch: Batch) -> list[dict[str, Any]]:
        logits, target = self._on_own_grid(outputs, batch)
        if logits.shape[1] == 1:
            logits = torch.cat((torch.zeros_like(logits), logits), 1)
        spacings = batch["spacing"].tolist() if "spacing" in batch else [[1.0] * (logits.dim() - 2)] * len(logits)
        functions = self.functions if "dice" in self.added_scores else [SCORES["dice"], *self.functions]
        names, regions, rows = self.class_names(logits.shape[1]), self.regions or self.facts.regions, []
        for each, label, spacing in zip(logits, target.cpu(), spacings, strict=True):
            predicted = (each[1] > each[0] if len(each) == 2 else each.max(0).indices).cpu().numpy()
            row = score_masks(functions, Segmented(predicted, label[0].numpy(), tuple(spacing), names, regions))
            for score in self.metrics if label.max() >= 0 else ():
                row |= score_metric(score, each[None].softmax(1).cpu(), label)
            rows.append(row)
        return rows

    def made_up_batch(self, shape: Sequence[int]) -> tuple[Tensor, Batch]:
        """A case with every class, and one with nothing to find."""
        shape, generator = (2, shape[1], *[8] * (len(shape) - 2)), torch.Generator().manual_seed(0)
        logits = torch.randn(shape, generator=generator)
        target = torch.randint(max(2, shape[1]), (2, 1, *shape[2:]), generator=generator)
        logits[1, 0], target[1] = -9 if shape[1] == 1 else 9, 0
        return logits, {"target": target}

    @classmethod
    def predict(cls, request: PredictionInput) -> Prediction:
        return masks.predict_mask(request)

    @classmethod
    def file_suffixes(cls, facts: DatasetFacts) -> list[str]:
        return [*masks.probability_suffixes(facts.classes), "_overlay"]

    @classmethod
    def show(cls, case: EvaluatedCase, facts: DatasetFacts) -> Example:
        return masks.show_errors(case)

    def wandb_media(self, cases: Sequence[EvaluatedCase]) -> dict[str, Any]:
        numbered = ["background", *map(str, range(1, max(2, len(cases[0].output))))]
        return {"predictions": masks.wandb_overlays(cases, self.classes or numbered)}

    def _on_own_grid(self, logits: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the logits, shifted by any threshold, and class indices [B, 1, ...], on the label's own grid."""
        logits = resize(logits, *batch["original"].shape[2:]) if "original" in batch else logits
        target = self._checked(batch.get("original", batch["target"]), logits)
        target = target.round() if target.is_floating_point() else target
        return apply_threshold(logits, self.activation, self.threshold), target.long()

    def _checked(self, target: Tensor, logits: Tensor) -> Tensor:
        """Return the target as [B, 1, ...], and refuse one whose shape or classes do not fit the logits."""
        shaped = target[:, None] if target.dim() < logits.dim() else target
        if logits.dim() not in (4, 5) or shaped.shape != (len(logits), 1, *logits.shape[2:]):
            raise InputError(f"Logits of shape {list(logits.shape)} do not fit a target of shape {list(target.shape)}.")
        if target.dtype == torch.bool or not target.numel():
            return shaped
        self._last_class = max(1, logits.shape[1] - 1)
        if target.is_cpu or not self.training:
            values = (target.detach().float() if target.is_floating_point() else target).cpu().numpy()
            _check_range(values.min(), values.max(), self._last_class)
        else:  # reading a value would make the GPU wait, so the check comes at the end of the epoch
            seen = target.flatten() if self._extremes is None else torch.cat((target.flatten(), self._extremes))
            self._extremes = torch.stack(seen.aminmax())
        return shaped


def _check_range(low: float, high: float, last_class: int) -> None:
    if not -1 <= low <= high <= last_class:
        raise InputError(
            f"The target has values from {low:g} to {high:g}, but the network's classes are 0 to {last_class}, "
            "with −1 for void."
        )
