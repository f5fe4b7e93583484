"""Applies scores to one case: a function class by class, and a torchmetrics metric all at once."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from pdegcnn.common.parts import offer
from pdegcnn.errors import InputError, summarize
from pdegcnn.scores.registry import Score

FALSE_ALARM = "false_alarm"


@dataclass
class Segmented:
    """One case, on the CPU."""

    predicted: np.ndarray  # class indices, [H, W] or [D, H, W]
    label: np.ndarray  # the same, with −1 for void
    spacing: tuple[float, ...]
    classes: Sequence[str]  # the background first
    regions: Mapping[str, Sequence[int]]  # unions of classes, which are scored too but are in no mean


def score_masks(scores: Sequence[Score], case: Segmented) -> dict[str, float]:
    """Score one case. COLUMN/CLASS is one class or region, and COLUMN the mean over the classes that have a score.

    Our own scores are NaN for a class that the case lacks. `false_alarm` then says whether it was predicted even so.
    """
    void = case.label < 0

    def score_union(members: Sequence[int], even_if_empty: bool = False) -> dict[str, float]:
        predicted, label = np.isin(case.predicted, members) & ~void, np.isin(case.label, members)
        row = {column: math.nan for score in scores for column in score.columns}
        if void.all():
            return row
        if even_if_empty or predicted.any() or label.any():
            row = score_with(scores, predicted, label, spacing=case.spacing, void=void)
        return row if label.any() else row | {FALSE_ALARM: float(predicted.any())}

    if len(case.classes) == 2:
        return score_union([1], even_if_empty=True)
    parts = {name: score_union([index]) for index, name in enumerate(case.classes) if index}
    row = {column: mean(part[column] for part in parts.values()) for score in scores for column in score.columns}
    if case.label.max() <= 0:
        row = score_union(range(1, len(case.classes)), even_if_empty=True)
    parts |= {name: score_union(members) for name, members in case.regions.items()}
    columns = dict.fromkeys([*row, FALSE_ALARM])
    return row | {f"{key}/{name}": part[key] for key in columns for name, part in parts.items() if key in part}


def score_with(scores: Sequence[Score], predicted: Any, label: Any, **offered: Any) -> dict[str, float]:
    row: dict[str, float] = {}
    for score in scores:
        with _naming_the_score(score):
            found = offer(score.function, **offered)(predicted, label)
            values = [float(value) for value in (found if np.ndim(found) else [found])]
            if len(values) != len(score.columns):
                raise InputError(f"It gives {len(values)} numbers, and register_score's columns= must name each.")
        row |= zip(score.columns, values, strict=True)
    return row


def score_metric(score: Score, probabilities: Tensor, target: Tensor) -> dict[str, float]:
    """Apply a torchmetrics metric to probabilities [B, classes, ...] and class indices [B, ...], with −1 for void."""
    metric, classes, labelled = score.function, probabilities.shape[1], target >= 0
    assert isinstance(metric, Metric)
    if form := getattr(metric, "input_format", None):  # those of torchmetrics.segmentation, which take whole masks
        given = [mask * labelled for mask in (probabilities.argmax(1), target)]
        given = given if form == "index" else [torch.nn.functional.one_hot(m, classes).movedim(-1, 1) for m in given]
    else:
        found = probabilities.movedim(1, -1)[labelled]
        given = [found if classes > 2 or getattr(metric, "num_classes", None) else found[:, 1], target[labelled]]
    return score_raw_metric(score, *given)


def score_raw_metric(score: Score, *given: Tensor) -> dict[str, float]:
    """Apply a torchmetrics metric to predictions and targets that are in the form that it takes."""
    metric = score.function
    assert isinstance(metric, Metric)
    with _naming_the_score(score):
        metric.distributed_available_fn = _never  # the ranks have different cases
        metric.reset()
        metric.update(*given)
        return _numbers(score.columns[0], metric.compute())


def mean(values: Iterable[float]) -> float:
    """Return the mean of the values that are not NaN."""
    defined = [value for value in values if not math.isnan(value)]
    return statistics.fmean(defined) if defined else math.nan


def _numbers(name: str, result: Any) -> dict[str, float]:
    if isinstance(result, Mapping):
        parts = result.items()
    elif isinstance(result, Tensor) and result.numel() > 1:
        parts = dict(enumerate(result)).items()
    else:
        return {name: float(result)}
    return {column: value for key, part in parts for column, value in _numbers(f"{name}/{key}", part).items()}


def _never() -> bool:
    return False


@contextmanager
def _naming_the_score(score: Score) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"scores: {score.columns[0]} fails. {summarize(error)}") from error
