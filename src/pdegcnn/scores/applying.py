"""Scores applied to one case: class by class for our kind of function, and all at once for a torchmetrics metric."""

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


@dataclass
class Segmented:
    """One case, on the CPU."""

    predicted: np.ndarray  # class indices, [H, W] or [D, H, W]
    label: np.ndarray  # the same, with −1 for void
    spacing: tuple[float, ...]
    classes: Sequence[str]  # the background first
    regions: Mapping[str, Sequence[int]]  # unions of classes, which are scored too but are in no mean


def score_masks(scores: Sequence[Score], case: Segmented) -> dict[str, float]:
    """Each column is the mean over the classes that are labelled or predicted, and COLUMN/CLASS is one of them."""
    void = case.label < 0

    def of(members: Sequence[int], even_if_empty: bool = False) -> dict[str, float]:
        predicted, label = np.isin(case.predicted, members) & ~void, np.isin(case.label, members)
        if void.all() or not (even_if_empty or predicted.any() or label.any()):
            return {column: math.nan for score in scores for column in score.columns}
        return score_with(scores, predicted, label, spacing=case.spacing, void=void)

    if len(case.classes) == 2:
        return of([1], even_if_empty=True)
    parts = {name: of([index]) for index, name in enumerate(case.classes) if index}
    occurring = (
        list(parts.values()) if ((case.predicted > 0) & ~void).any() or case.label.max() > 0 else [of([1], True)]
    )
    row = {column: mean(found[column] for found in occurring) for column in occurring[0]}
    parts |= {name: of(members) for name, members in case.regions.items()}
    return row | {f"{column}/{name}": found[column] for column in row for name, found in parts.items()}


def score_with(scores: Sequence[Score], predicted: Any, label: Any, **offered: Any) -> dict[str, float]:
    row: dict[str, float] = {}
    for score in scores:
        with _blaming(score):
            found = offer(score.function, **offered)(predicted, label)
            values = [float(value) for value in (found if np.ndim(found) else [found])]
            if len(values) != len(score.columns):
                raise InputError(f"It gives {len(values)} numbers, and register_score's columns= must name each.")
        row |= zip(score.columns, values, strict=True)
    return row


def score_metric(score: Score, probabilities: Tensor, target: Tensor) -> dict[str, float]:
    """A torchmetrics metric of probabilities [B, classes, ...] and class indices [B, ...], with −1 for void."""
    metric, classes, labelled = score.function, probabilities.shape[1], target >= 0
    assert isinstance(metric, Metric)
    if form := getattr(metric, "input_format", None):  # those of torchmetrics.segmentation, which take whole masks
        given = [mask * labelled for mask in (probabilities.argmax(1), target)]
        given = given if form == "index" else [torch.nn.functional.one_hot(m, classes).movedim(-1, 1) for m in given]
    else:
        found = probabilities.movedim(1, -1)[labelled]
        given = [found if classes > 2 or getattr(metric, "num_classes", None) else found[:, 1], target[labelled]]
    with _blaming(score):
        metric.distributed_available_fn = _never  # the ranks have different cases
        metric.reset()
        metric.update(*given)
        return _numbers(score.columns[0], metric.compute())


def mean(values: Iterable[float]) -> float:
    """Of those that are defined."""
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
def _blaming(score: Score) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # somebody else's code may raise anything
        raise InputError(f"scores: {score.columns[0]} fails. {summarize(error)}") from error
