"""Classification: a logit for each class."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.scores.applying import score_metric, score_with
from pdegcnn.tasks import losses
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.losses import Balanced
from pdegcnn.tasks.metrics import ClassificationScores


class Classification(Task):
    """Targets are class indices, [B] or [B, 1]; in training they may be probabilities. The loss is cross-entropy."""

    kind, headline, rising = "classification", "error", "accuracy"
    losses = {"cross_entropy": losses.cross_entropy, "balanced": Balanced}  # noqa: RUF012
    outputs: list[int] | None = None  # the network's output for each of the data's classes, if the two differ
    confusion: list[list[int]]  # [true class][predicted class], of the last validation or test

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and isinstance(self.loss, Balanced) and self.loss.weight is None:
            self.loss.count(self._of_data("class_counts"))

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        loss = losses.cross_entropy if self.loss is None else losses.on_device(self.loss, logits.device)
        soft = target.shape == logits.shape and target.is_floating_point() and logits.shape[1] > 1
        return loss(logits, target if soft else _indices(target, logits))

    def score(self, logits: Tensor, batch: Batch) -> None:
        target = self._target(logits, batch)
        if self.metric is None:
            self.metric = ClassificationScores().to(self.device)
        self.metric.update(logits, target)

    def score_cases(self, logits: Tensor, batch: Batch) -> list[dict[str, Any]]:
        names, labels = self._names(logits.shape[1]), self._target(logits, batch).tolist()
        found = zip(labels, logits.argmax(1).tolist(), logits.cpu().double().softmax(1).numpy(), strict=True)
        return [
            {"label": names[label], "predicted": names[likeliest], "error": float(label != likeliest)}
            | score_with(self.functions, probabilities, label)
            for label, likeliest, probabilities in found
        ]

    def try_scores(self, shape: Sequence[int]) -> None:
        target = torch.arange(2 * shape[1]) % shape[1]
        logits = torch.randn(len(target), shape[1], generator=torch.Generator().manual_seed(0))
        self.score_cases(logits, {"target": target % len(self.outputs or target)})
        self._pooled(logits, target)

    def summarize(self) -> dict[str, float]:
        assert self.metric is not None
        scores = dict(self.metric.compute())
        self.confusion = scores.pop("confusion").tolist()
        logits, target = scores.pop("samples")
        return {name: float(value) for name, value in scores.items()} | (
            self._pooled(logits, target) if self.final else {}
        )

    def _pooled(self, logits: Tensor, target: Tensor) -> dict[str, float]:
        """A metric such as Cohen's κ means nothing for one sample, so it is taken over the split."""
        return {k: v for score in self.metrics for k, v in score_metric(score, logits.softmax(1), target).items()}

    def _target(self, logits: Tensor, batch: Batch) -> Tensor:
        target = _indices(batch["target"], logits)
        if self.outputs is not None:
            target = target.new_tensor(self.outputs)[target]
        _check_classes(target, logits.shape[1])
        return target


def _check_classes(target: Tensor, classes: int) -> None:
    if len(target) and not 0 <= target.min() <= target.max() < classes:
        raise InputError(
            f"The target has classes from {target.min()} to {target.max()}, but the network's are 0 to {classes - 1}."
        )


def _indices(target: Tensor, logits: Tensor) -> Tensor:
    if logits.dim() != 2 or logits.shape[1] < 2 or target.shape not in ((len(logits),), (len(logits), 1)):
        raise InputError(
            f"A classifier needs logits [B, 2 or more classes] and a target [B], "
            f"not {list(logits.shape)} and {list(target.shape)}."
        )
    return target.flatten().long()
