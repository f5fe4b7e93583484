"""Classification: a logit for each class."""

from torch import Tensor

from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.tasks import losses
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.losses import Balanced
from pdegcnn.tasks.metrics import ClassificationScores


class Classification(Task):
    """Targets are class indices, [B] or [B, 1]; in training they may be probabilities. The loss is cross-entropy."""

    headline, rising = "error", "accuracy"
    losses = {"cross_entropy": losses.cross_entropy, "balanced": Balanced}  # noqa: RUF012
    outputs: list[int] | None = None  # the network's output for each of the data's classes, if the two differ
    confusion: list[list[int]]  # [true class][predicted class], of the last validation or test

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and isinstance(self.loss, Balanced) and self.loss.weight is None:
            self.loss.count(self._of_data("class_counts"))

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        loss = losses.cross_entropy if self.loss is None else self.loss
        soft = target.shape == logits.shape and target.is_floating_point() and logits.shape[1] > 1
        return loss(logits, target if soft else _indices(target, logits))

    def score(self, logits: Tensor, batch: Batch) -> None:
        target = _indices(batch["target"], logits)
        if self.outputs is not None:
            target = target.new_tensor(self.outputs)[target]
        _check_classes(target, logits.shape[1])
        if self.metric is None:
            self.metric = ClassificationScores().to(self.device)
        self.metric.update(logits, target)

    def summarize(self) -> dict[str, float]:
        assert self.metric is not None
        scores = dict(self.metric.compute())
        self.confusion = scores.pop("confusion").tolist()
        return {name: float(value) for name, value in scores.items()}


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
