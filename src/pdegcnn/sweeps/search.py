"""Chooses hyperparameters for each network on validation data, with the same number of trials."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pdegcnn.common.schema import flatten, show
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError
from pdegcnn.reports.budget import Trial
from pdegcnn.sweeps.runs import SweepRun

_SHARE = 0.25  # of a run's budget
_VALIDATION = 0.2  # for a config that holds none out


def trial_values(config: Config, search: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Return every combination of the searched values. A value such as x3 is that multiple of the config's own."""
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
    """Return the overrides that make a trial of `run`: shorter, with validation data, and never tested."""
    holding_out = {} if "validation" in run.sizes else {"data.validation": _VALIDATION}
    return {"budget": _SHARE * run.point.config.budget, **holding_out, **changes, "test": False}


def is_conclusive(trial: SweepRun) -> bool:
    """Return whether a trial has shown what its values are worth: it finished, or failed by itself, as by diverging."""
    return trial.state == "finished" or (trial.failure is not None and not trial.failure.external)


def choose(values: Sequence[dict[str, Any]], runs: Sequence[SweepRun]) -> list[Trial]:
    """Return the trials with the best one marked, by the task's headline metric. Of equals, the first is taken."""
    results = {number: run.folder.read_result() for number, run in enumerate(runs) if run.state == "finished"}
    if not results:
        shown = " ".join(f"{key}={show(value)}" for key, value in values[0].items())
        cause = runs[0].failure.message if runs[0].failure else ""
        raise RunError(f"Every trial of {runs[0].point.config.name} failed. With {shown}: {cause}")
    scores = {number: _score(result) for number, result in results.items()}
    result = next(iter(results.values()))
    pick = max if result["higher_is_better"][result["headline"]] else min
    best = pick(scores, key=scores.__getitem__)
    return [Trial(each, scores.get(number), number == best) for number, each in enumerate(values)]


def _score(result: dict[str, Any]) -> float:
    """Return the headline metric on validation data, as the mean over cases where the task also pools it."""
    scores, headline = result["validation"], result["headline"]
    return scores.get(f"{headline}_mean", scores[headline])
