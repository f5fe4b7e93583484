"""Builds the scores that a config or a caller names."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from pdegcnn.common.parts import bind, call
from pdegcnn.common.plugins import load_installed
from pdegcnn.common.schema import show
from pdegcnn.errors import InputError
from pdegcnn.scores.registry import SCORES, Score


def named_scores(parts: Iterable[Any]) -> list[Score]:
    """Build scores from short names, MODULE.NAME or parts, whose code this runs; or from functions or metrics.

    A part's arguments go into its columns' names, as in `nsd(tolerance=2)`, since it is then another score.
    """
    load_installed()
    scores = [
        part if isinstance(part, Score) else _score_of(part) if callable(part) else _build(part) for part in parts
    ]
    columns = [column for score in scores for column in score.columns]
    if twice := [column for column in columns if columns.count(column) > 1]:
        raise InputError(f"scores has {twice[0]} twice.")
    return scores


def _score_of(function: Any) -> Score:
    """Return a function's Score as it was registered, or else one under its own name."""
    definition = getattr(function, "func", function)  # through a functools.partial
    for score in SCORES.values():
        if score.function is definition:
            return dataclasses.replace(score, function=function)
    name = getattr(definition, "__name__", type(definition).__name__)
    return Score((name,), function, getattr(definition, "higher_is_better", None))


def _build(part: Any) -> Score:
    bound = bind(part, "scores", {name: score.function for name, score in SCORES.items()})
    function = call(bound, "scores") if inspect.isclass(bound.func) else bound
    if not callable(function):
        raise InputError(f"scores: a {type(function).__name__} cannot be called.")
    score, arguments = _score_of(bound), show({**part, "_target_": ""}) if isinstance(part, Mapping) else ""
    higher = score.higher if score.task else _score_of(function).higher  # torchmetrics' Accuracy builds another class
    return Score(tuple(column + arguments for column in score.columns), function, higher, score.task)
