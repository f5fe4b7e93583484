"""What a comparison takes from the user's dataset: the task, its networks, and how much to hold out."""

import math
import statistics
from pathlib import Path
from typing import Any

from pdegcnn.config.loading import load_config
from pdegcnn.datasets.overview import Overview, overview, recognise
from pdegcnn.errors import InputError
from pdegcnn.sweeps.grid import Experiment
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.opening import naming_other_tasks
from pdegcnn.tasks.registry import built_in_tasks, find_task

_FEWEST_GROUPS, _TESTED_GROUPS = 4, 10
# Scoring more test cases would take the time from training. A dense task has an output for each pixel.
_MOST_TESTED_DENSE, _MOST_TESTED = 150, 5000
_CURVE_PIXELS = 600_000  # on about how much a dense task is validated during training


def fit_to_dataset(experiment: Experiment, root: str) -> Overview:
    """Give `experiment` its name, its networks and its data keys for the dataset at `root`. Typed keys are kept."""
    path, keys = Path(root).expanduser(), experiment.fixed | {"data.root": root}
    if not path.exists():
        raise InputError(f"{root} is neither a folder or file that exists, nor an experiment.")
    if keys.get("out") and experiment.folder == path.resolve():
        raise InputError(f"--out {keys['out']} is the data's own folder. Choose another for the runs and the report.")
    task, found = _survey(keys)
    if found.dimensions not in task.networks:
        raise InputError(f"The task {task.name} names no networks to compare in {found.dimensions} dimensions.")
    experiment.configs = list(task.networks[found.dimensions])
    experiment.name = f"compare_{path.resolve().stem}"
    held_out = {} if keys.get("data.folds") else _held_out(found, task.dense, root)
    is_tested = keys.get("test", True) and (found.test_cases or keys.get("data.test") != 0)
    if task.dense and held_out and is_tested:  # the validation then only draws a curve
        pixels = statistics.fmean(map(math.prod, found.sizes))
        held_out["trainer.limit_val_batches"] = max(2, round(_CURVE_PIXELS / pixels))
    experiment.fixed = {"data.kind": found.kind, "data.seed": 0, "test": True, **held_out, **keys}
    return found


def _survey(keys: dict[str, Any]) -> tuple[type[Task], Overview]:
    """Read the dataset for the task in `keys`, or else for the task that its layout suggests."""
    kind, dimensions = keys.get("data.kind"), keys.get("model.dimensions") or keys.get("data.dimensions")
    data_keys = {key: value for key, value in keys.items() if key.startswith("data.")}
    config = load_config("folder/cde6", data_keys | {"data.kind": "masks", "data.dimensions": 2})
    task, spec = find_task(keys.get("task") or config.task_name), config.data
    with naming_other_tasks(task, spec):
        if keys.get("task"):
            spec = task.data_spec(spec)
            kind = kind or spec.kind
        spec = recognise(spec, kind, dimensions)
    if not keys.get("task"):
        task = _task_for(spec.kind)
    with naming_other_tasks(task, spec):
        return task, overview(task.data_spec(spec))


def _task_for(kind: str) -> type[Task]:
    tasks = [task for task in built_in_tasks() if kind in task.data_kinds]
    if len(tasks) != 1:
        raise InputError(f"data.kind={kind} does not say what to train. Add task=NAME; `pdegcnn list` has the names.")
    return tasks[0]


def _held_out(found: Overview, dense: bool, root: str) -> dict[str, Any]:
    """Return the shares to hold out: a quarter for the test, and more of a small dataset, to narrow its intervals."""
    fewest_groups = _FEWEST_GROUPS - 2 if found.test_cases else _FEWEST_GROUPS
    if found.groups < fewest_groups:
        raise InputError(
            f"{root} has only {found.groups} independent cases or groups, too few to train, choose and test on."
        )
    usual = min(0.25, (_MOST_TESTED_DENSE if dense else _MOST_TESTED) / found.cases)
    test = min(max(usual, _TESTED_GROUPS / found.groups), 0.4)
    return {"data.test": round(test, 4), "data.validation": round(min(0.15, test * 0.6), 4)}
