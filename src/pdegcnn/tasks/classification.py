"""Classification: one class for each image, and a logit for each class."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.loaders import Batch
from pdegcnn.errors import InputError
from pdegcnn.models.spec import ModelSpec
from pdegcnn.scores.applying import score_metric, score_with
from pdegcnn.scores.auc import auc
from pdegcnn.tasks import losses
from pdegcnn.tasks.activations import apply_threshold
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import EvaluatedCase, Example, to_rgb
from pdegcnn.tasks.prediction import Prediction, PredictionInput
from pdegcnn.tasks.registry import register_task


class Balanced(nn.Module):
    """Cross-entropy in which each class weighs the same, however few training images it has."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("weight", None, persistent=False)

    def count(self, counts: list[int] | None) -> None:
        if counts is None:
            raise InputError("loss=balanced needs a DataModule with `class_counts`, its training images of each class.")
        self.weight = sum(counts) / len(counts) / torch.tensor(counts).clamp(min=1)

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        # A plain mean: dividing by a batch's own weights would undo them in small batches.
        weight = None if self.weight is None else self.weight.to(logits)
        return functional.cross_entropy(logits, target, weight, reduction="none").mean()


@register_task("classification")
class Classification(Task):
    """One class for each image. Targets are class indices, [B] or [B, 1]; in training they may be probabilities."""

    activation = "softmax"
    headline, monitor = "error", "accuracy"
    higher_is_better = {"error": False, "accuracy": True, "balanced_accuracy": True, "auc": True}  # noqa: RUF012
    losses = {"cross_entropy": losses.cross_entropy, "balanced": Balanced}  # noqa: RUF012
    data_kinds = ("classes", "rotnist")
    data_keys = ("equal_classes", "rotation", "test_rotation")

    confusion: list[list[int]]  # [true class][predicted class], of the last validation or test
    _outputs_of_classes: list[int] | None = None  # the network's output for each of the data's classes

    @classmethod
    def count_outputs(cls, model: ModelSpec, facts: DatasetFacts) -> None:
        """Set model.classes, from which the outputs follow."""
        facts.classes = facts.classes or [str(number) for number in range(model.classes)]
        model.classes = len(facts.classes)

    def match_data(self, model: ModelSpec, data: DatasetFacts) -> None:
        known = self.facts.classes
        if unknown := [name for name in data.classes if name not in known]:
            raise InputError(f"The weights know the classes {', '.join(known)}, but not {', '.join(unknown)}.")
        self._outputs_of_classes = [known.index(name) for name in data.classes]

    def prepare_loss(self, data: Any) -> None:
        if isinstance(self.loss, Balanced) and self.loss.weight is None:
            self.loss.count(getattr(data, "class_counts", None))

    def criterion(self, outputs: Tensor, target: Tensor) -> Tensor:
        soft = target.shape == outputs.shape and target.is_floating_point() and outputs.shape[1] > 1
        return self.loss_function(outputs)(outputs, target if soft else _indices(target, outputs))

    def update_scores(self, outputs: Tensor, batch: Batch) -> None:
        self._samples += zip(outputs.cpu(), self._target(outputs, batch).cpu(), strict=True)

    def score_split(self, outputs: Tensor, targets: Tensor) -> Mapping[str, Any]:
        """Balanced accuracy and the one-against-the-rest AUC are means over the classes that occur."""
        logits, classes, present = outputs.double(), outputs.shape[1], targets.unique()
        confusion = (targets * classes + self._decide(logits)).bincount(minlength=classes**2).view(classes, classes)
        self.confusion = confusion.tolist()
        right = confusion.diagonal().double()
        scores = {
            "error": (len(targets) - right.sum()) / len(targets),
            "accuracy": right.sum() / len(targets),
            "balanced_accuracy": (right / confusion.sum(1))[present].mean(),
        }
        if len(present) > 1:
            scores["auc"] = torch.stack([auc(_log_odds(logits, each), targets == each) for each in present]).mean()
        return scores

    def score_metrics(self, outputs: Tensor, targets: Tensor) -> dict[str, float]:
        probabilities = apply_threshold(outputs, self.activation, self.threshold).softmax(1)
        return {k: v for score in self.metrics for k, v in score_metric(score, probabilities, targets).items()}

    def score_cases(self, outputs: Tensor, batch: Batch) -> list[dict[str, Any]]:
        names, labels = self.class_names(outputs.shape[1]), self._target(outputs, batch).tolist()
        decisions, probabilities = self._decide(outputs).tolist(), outputs.cpu().double().softmax(1).numpy()
        rows = []
        for label, decision, each in zip(labels, decisions, probabilities, strict=True):
            row = {"label": names[label], "predicted": names[decision], "error": float(label != decision)}
            rows.append(row | score_with(self.functions, each, label))
        return rows

    def made_up_batch(self, shape: Sequence[int]) -> tuple[Tensor, Batch]:
        """Two samples of each class."""
        target = torch.arange(2 * shape[1]) % len(self._outputs_of_classes or range(shape[1]))
        return torch.randn(len(target), shape[1], generator=torch.Generator().manual_seed(0)), {"target": target}

    @classmethod
    def predict(cls, request: PredictionInput) -> Prediction:
        logits, classes = request.outputs(), request.facts.classes
        name = classes[int(apply_threshold(logits, cls.activation, request.options.threshold).argmax())]
        probabilities = logits[0].softmax(0)
        row = {f"p({each})": round(p, 6) for each, p in zip(classes, probabilities.tolist(), strict=True)}
        return Prediction(probabilities.numpy() if request.options.probabilities else name, {"class": name} | row)

    @classmethod
    def show(cls, case: EvaluatedCase, facts: DatasetFacts) -> Example:
        return Example(to_rgb(case.image), facts.classes[int(case.target)], facts.classes[int(case.output.argmax())])

    def wandb_media(self, cases: Sequence[EvaluatedCase]) -> dict[str, Any]:
        import wandb

        names, columns = self.class_names(len(self.confusion)), ["Actual", "Predicted", "nPredictions"]
        cells: Any = [[names[i], names[j], n] for i, row in enumerate(self.confusion) for j, n in enumerate(row) if n]
        table = wandb.Table(columns=[*columns], data=cells)
        return {"confusion": wandb.plot_table("wandb/confusion_matrix/v1", table, {name: name for name in columns})}

    def _decide(self, logits: Tensor) -> Tensor:
        return apply_threshold(logits, self.activation, self.threshold).argmax(1)

    def _target(self, logits: Tensor, batch: Batch) -> Tensor:
        target, classes = _indices(batch["target"], logits), logits.shape[1]
        if self._outputs_of_classes is not None:
            target = target.new_tensor(self._outputs_of_classes)[target]
        if len(target) and not 0 <= target.min() <= target.max() < classes:
            raise InputError(
                f"The target has classes from {target.min()} to {target.max()}, "
                f"but the network's are 0 to {classes - 1}."
            )
        return target


def _indices(target: Tensor, logits: Tensor) -> Tensor:
    if logits.dim() != 2 or logits.shape[1] < 2 or target.shape not in ((len(logits),), (len(logits), 1)):
        raise InputError(
            f"A classifier needs logits [B, 2 or more classes] and a target [B], "
            f"not {list(logits.shape)} and {list(target.shape)}."
        )
    return target.flatten().long()


def _log_odds(logits: Tensor, chosen: Tensor) -> Tensor:
    """Return the log odds of one class against the rest. Probabilities would saturate, and lose their order."""
    return logits[:, chosen] - logits.index_fill(1, chosen, -torch.inf).logsumexp(1)
