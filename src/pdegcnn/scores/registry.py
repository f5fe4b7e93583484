"""Scores by name, and which way each is better."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pdegcnn.common.registry import Registry
from pdegcnn.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# What the built-in tasks report themselves, and the columns of cases.csv that are no scores.
_RESERVED = (
    *("accuracy", "balanced_accuracy", "auc", "error", "loss", "dice_mean", "iou_mean", "dice_fov", "auc_fov"),
    *("split", "case", "group", "label", "predicted"),
)


@dataclass(frozen=True)
class Score:
    columns: tuple[str, ...]  # one for each number that the function gives
    function: Callable[..., Any]  # or a torchmetrics Metric
    higher: bool | None  # whether higher is better, if that is known
    task: str | None = None  # None if it has not said


SCORES: Registry[Score] = Registry("score")


def register_score(
    name: str, *, higher_is_better: bool, task: str = "segmentation", columns: Sequence[str] = ()
) -> Callable[[Function], Function]:
    """Make a function usable as `scores=[NAME]`. It gives a number, NaN for none, or one for each of `columns`.

    For segmentation it is called as `function(predicted, label)` on one class of one case: two arrays of bool, [H, W]
    or [D, H, W], both false in the void. If it names them it also gets `spacing`, a voxel's sides, and the mask `void`.
    For classification it is called as `function(probabilities, label)`, with an array [classes] and an index.
    For any other task it is called as `function(predicted, target)`, with two arrays of one shape, channels first.
    """
    for word in (name, *columns):
        if not isinstance(word, str) or not re.fullmatch(r"\w[\w-]*", word):
            raise InputError(f"A score's name must be letters, digits, '_' or '-', not {word!r}.")

    def register(function: Function) -> Function:
        others = {key: score for key, score in SCORES.items() if key != name}
        taken = {*_RESERVED, *others, *(column for score in others.values() for column in score.columns)}
        if clashes := taken & {name, *columns}:
            raise InputError(f"The score name '{min(clashes)}' is already taken.")
        SCORES.add(name, Score(tuple(columns) or (name,), function, higher_is_better, task), function)
        return function

    return register


def higher_is_better(column: str, stored: Mapping[str, bool | None] | None = None) -> bool | None:
    """Look up a name such as `hd95`, `test/dice_mean` or `nsd(tolerance=2)/liver`. Return None if it is unknown.

    `stored` is a run's `higher_is_better`, which has its task's scores and those of plugins that are not loaded.
    """
    known = {name: score.higher for score in SCORES.values() for name in score.columns}
    known |= {_stem(name): higher for name, higher in (stored or {}).items()}
    stem = _stem(re.sub(r"^((train|validation|test|turned)/)+", "", column))
    return known.get(stem, known.get(re.sub(r"_(mean|fov)$", "", stem)))


def _stem(column: str) -> str:
    return re.split(r"[/(]", column)[0]
