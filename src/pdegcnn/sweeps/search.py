"""Chooses settings for each network on validation data, with the same number of tries."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pdegcnn.common.schema import flatten, show
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError
from pdegcnn.reports.budget import Trial
from pdegcnn.reports.records import HEADLINES
from pdegcnn.sweeps.runs import SweepRun

_SHARE = 0.25  # of a run's budget
_VALIDATION = 0.2  # for a config that holds none out


def trial_values(config: Config, search: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination. A value such as x3 is that multiple of the config's own."""
    own = flatten(config.as_dict())

    def resolved(key: str, value: Any) -> Any:
        if not (isinstance(value, str) and re.fullmatch(r"x(\d+\.?\d*|\.\d+)", value)):
            return value
        if type(own.get(key)) not in (int, float):
            raise InputError(f"The search has {key}={value}, but {config.name} has no number there to multiply.")
        product = own[key] * float(value[1:])
        return round(product) if type(own[key]) is int else float(f"{product:.3g}")

    axes = [[resolved(key, value) for value in values] for key, values in search.items()]
    return [dict(zip(search, values, strict=True)) for values in itertools.product(*axes)] if search else []


def trial_overrides(run: SweepRun, changes: Mapping[str, Any]) -> dict[str, Any]:
    """What makes a trial of a run. It never scores the test split."""
    holding_out = {} if "validation" in run.sizes else {"data.validation": _VALIDATION}
    return {"budget": _SHARE * run.point.config.budget, **holding_out, **changes, "test": False}


def choose(tries: Sequence[dict[str, Any]], runs: Sequence[SweepRun]) -> list[Trial]:
    """The best by the mean over cases, and of equals the first. A try that failed, as by diverging, was a try."""
    scores = list(map(_score, runs))
    if not (scored := [score for score in scores if score is not None]):
        shown = " ".join(f"{key}={show(value)}" for key, value in tries[0].items())
        raise RunError(f"Every try of {runs[0].point.config.name} failed. With {shown}: {runs[0].error}")
    best = scores.index(max(scored) if runs[0].point.config.task_name == "segmentation" else min(scored))
    return [
        Trial(values, score, place == best) for place, (values, score) in enumerate(zip(tries, scores, strict=True))
    ]


def _score(run: SweepRun) -> float | None:
    if run.state != "finished":
        return None
    result = run.folder.read_result()
    return result["validation"].get("dice_mean", result["validation"][HEADLINES[result["task"]]])
