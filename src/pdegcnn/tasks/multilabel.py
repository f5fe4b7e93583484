"""Multi-label classification: any number of findings in an image, and a logit for each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.cases import CaseLabels
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError, TargetError
from pdegcnn.models.spec import ModelSpec
from pdegcnn.scores.applying import mean
from pdegcnn.scores.auc import auc, auc_by_case
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import EvaluatedCase, Example, to_rgb
from pdegcnn.tasks.prediction import Prediction, PredictionInput
from pdegcnn.tasks.registry import register_task

_VALUES = {"0": 0, "0.0": 0, "0,0": 0, "false": 0, "no": 0, "1": 1, "1.0": 1, "1,0": 1, "true": 1, "yes": 1}


@register_task("multilabel")
class Multilabel(Task):
    """Several findings for each image, from a CSV with a column of 0 and 1 for each. Targets are [B, labels]."""

    activation, headline = "sigmoid", "auc"
    higher_is_better = {"auc": True, "error": False}  # noqa: RUF012
    losses = {"cross_entropy": functional.binary_cross_entropy_with_logits}  # noqa: RUF012

    @classmethod
    def describe_targets(cls, cases: Sequence[CaseLabels], facts: DatasetFacts) -> None:
        """Take the columns that are mostly 0 and 1 for labels. `read_target` then refuses their other cells."""
        for column in cases[0].cells:
            filled = [case.cells[column].strip().lower() for case in cases if case.cells[column].strip()]
            if 2 * sum(cell in _VALUES for cell in filled) > len(filled):
                facts.classes.append(column)
        if not facts.classes:
            raise TargetError("task=multilabel needs a CSV with a column of 0 and 1 for each finding, as data.root.")

    @classmethod
    def read_target(cls, case: CaseLabels, facts: DatasetFacts) -> list[int]:
        if missing := [name for name in facts.classes if name not in case.cells]:
            raise InputError(f"There is no column for the labels {list_in_words(missing)}.")
        cells = {name: case.cells[name].strip().lower() for name in facts.classes}
        for name, cell in cells.items():
            if cell not in _VALUES:
                raise InputError(
                    f"The column {name} has '{case.cells[name]}', and not 0 or 1. If it is no label, "
                    "name those that are with data.columns.label=[A,B]."
                )
        return [_VALUES[cell] for cell in cells.values()]

    @classmethod
    def count_outputs(cls, model: ModelSpec, facts: DatasetFacts) -> int:
        count = facts.target_channels or model.out_channels or model.classes
        facts.classes = facts.classes or [str(number) for number in range(count)]
        return count

    def score_case(self, predicted: Tensor, target: Tensor) -> Mapping[str, Any]:
        """The error is the share of the labels that are decided wrongly."""
        found, names = predicted > (self.threshold or 0.5), self.class_names(len(target))
        error = (found != target.bool()).double().mean()
        return {"label": _listed(target.bool(), names), "predicted": _listed(found, names), "error": error}

    def score_split(self, outputs: Tensor, targets: Tensor) -> Mapping[str, Any]:
        """Return an AUC for each label, and their mean. A label that all cases have, or none, has no AUC."""
        each, by_case = {}, []
        for name, logits, positive in zip(self.class_names(targets.shape[1]), outputs.T, targets.T.bool(), strict=True):
            each[f"auc/{name}"] = math.nan
            if 0 < positive.sum() < len(positive):
                each[f"auc/{name}"] = float(auc(logits, positive))
                by_case.append(auc_by_case(logits, positive))
        self._auc_by_case = torch.stack(by_case).mean(0).tolist() if by_case else []
        return {"auc": mean(each.values())} | each

    def on_validation_epoch_end(self) -> None:
        """Give each case its share of the mean AUC, so that a comparison has an interval for that."""
        super().on_validation_epoch_end()
        for case, value in zip(self.cases, self._auc_by_case, strict=False):
            case["auc"] = value

    @classmethod
    def predict(cls, request: PredictionInput) -> Prediction:
        probabilities, names = request.outputs()[0].sigmoid(), request.facts.classes
        found = probabilities > (request.options.threshold or 0.5)
        row = {f"p({name})": round(p, 6) for name, p in zip(names, probabilities.tolist(), strict=True)}
        labels = [name for name, present in zip(names, found, strict=True) if present]
        value = probabilities.numpy() if request.options.probabilities else labels
        return Prediction(value, {"labels": _listed(found, names)} | row)

    @classmethod
    def show(cls, case: EvaluatedCase, facts: DatasetFacts) -> Example:
        label, predicted = (_listed(each, facts.classes) or "none" for each in (case.target > 0.5, case.output > 0))
        return Example(to_rgb(case.image), label, predicted)


def _listed(present: Tensor, names: Sequence[str]) -> str:
    return "; ".join(name for name, each in zip(names, present.tolist(), strict=True) if each)
