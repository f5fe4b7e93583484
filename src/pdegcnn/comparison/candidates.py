"""Builds the sweep behind `compare`: the candidate networks, and the keys that they all share."""

import copy
import dataclasses
import glob
import json
import math
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pdegcnn import upgrade
from pdegcnn.common.console import notice
from pdegcnn.common.plugins import load_files, registered_by
from pdegcnn.common.schema import digest
from pdegcnn.comparison.dataset import fit_to_dataset
from pdegcnn.config.files import config_names
from pdegcnn.config.loading import Override, changed
from pdegcnn.datasets.overview import Overview
from pdegcnn.errors import InputError
from pdegcnn.layers.registry import LAYERS, all_layers
from pdegcnn.models.architectures import ARCHITECTURES, all_architectures
from pdegcnn.reports.budget import SweepBudget
from pdegcnn.sweeps.equal_time import has_step_timings
from pdegcnn.sweeps.grid import (
    REPLICATE_KEYS,
    Experiment,
    GridPoint,
    apply_overrides,
    expand,
    find_experiment,
    read_experiment,
)
from pdegcnn.tasks.registry import TASKS, find_task

# The keys that may name a plugin's code.
_PLUGIN_KEYS = re.compile(
    r"scores|loss|model\.(layer|network)|data\.(augment|module)|optim\.|trainer\.(callbacks|logger)"
)
_LEARNING_RATES = ["x1", "x0.33", "x2.5"]  # multiples of each config's own
_VALIDATIONS, _VALIDATIONS_OF_A_FOLD = 4, 2  # during a run, for its learning curve
# Overrides for the trials of the learning rate search.
# A trial is validated only at its end, on all validation cases, and by the headline metric alone.
_TRIAL_KEYS = {"scores": None, "trainer.check_val_every_n_epoch": 10**6, "trainer.limit_val_batches": None}
_RUNS = Path("runs")


def build_experiment(
    source: str,
    overrides: Sequence[Override],
    minutes: float,
    added: Sequence[str] = (),
    plugins: Sequence[str | Path] = (),
) -> Experiment:
    """Return the experiment that compares networks on `source`, a dataset or an experiment with data of its own."""
    experiment = _experiment_named_by(source) or Experiment("compare", [])
    experiment.grid.pop("seed", None)
    apply_overrides(experiment, overrides)
    _check_overrides(experiment)
    experiment.fixed |= {"budget": 1, "steps": None}  # each network's steps will follow from --minutes
    all_plugins = _load_plugins(experiment, plugins)
    if not experiment.configs:
        dataset = fit_to_dataset(experiment, source)
        experiment.configs = _networks_of_existing_comparison(experiment, dataset, minutes) or experiment.configs

    experiment = _with_shared_keys(experiment)
    experiment.fixed["out"] = experiment.fixed.get("out") or str(_default_folder(experiment, minutes))
    points = expand(experiment)
    plugins_override = [shlex.quote(f"plugins={json.dumps(all_plugins)}")] if plugins else []
    for entry in _extra_configs(experiment.configs[0], added, plugins, points[0].config.model.dimensions):
        experiment.added.append(" ".join([entry, *plugins_override]))
        before, points = points, expand(experiment)
        if len(points) == len(before):
            raise InputError(f"--with {entry} is one of the networks that are compared anyway.")
    return experiment


def points_of(experiment: Experiment) -> list[GridPoint]:
    """Expand a comparison. Validation only draws a curve, so each run is validated four times, and a fold twice."""

    def validated_rarely(point: GridPoint) -> GridPoint:
        every = math.ceil(point.config.epochs / (_VALIDATIONS_OF_A_FOLD if point.config.data.folds else _VALIDATIONS))
        return GridPoint(changed(point.config, {"trainer.check_val_every_n_epoch": every}), point.details)

    points = expand(experiment)
    return points if "trainer.check_val_every_n_epoch" in experiment.user_keys else list(map(validated_rarely, points))


def _experiment_named_by(source: str) -> Experiment | None:
    """Return the experiment that `source` names. An existing path is a dataset, unless it is a comparison's --out."""
    if source.endswith((".yaml", ".yml")):
        return read_experiment(source)
    if Path(source).expanduser().exists() and not has_step_timings(Path(source)):
        return None
    return find_experiment(source)


def _check_overrides(experiment: Experiment) -> None:
    if axes := experiment.user_keys & (experiment.grid.keys() - set(REPLICATE_KEYS)):
        key = min(axes)
        raise InputError(f"compare takes one value for {key}. Add each other one as --with 'CONFIG {key}=…'.")
    if lengths := experiment.user_keys & {"budget", "steps"}:
        raise InputError(f"compare takes no {min(lengths)}=, since --minutes says how long to train.")


def _load_plugins(experiment: Experiment, plugins: Sequence[str | Path]) -> list[str]:
    """Load the experiment's plugins and those of --plugin, and return them all.

    A --plugin is attached only to the networks that need it, so that the other networks' runs keep their fingerprints.
    If an override may refer to the plugin, all networks need it.
    """
    configured = experiment.fixed.get("plugins", [])
    if not isinstance(configured, list):
        raise InputError(f"plugins must be a list, as in plugins=[{configured}].")
    all_plugins = [*configured, *map(str, plugins)]
    tasks, architectures = registered_by(plugins, TASKS), registered_by(plugins, ARCHITECTURES)
    load_files(all_plugins)
    task, architecture = experiment.fixed.get("task"), experiment.fixed.get("model.architecture")
    if (
        task in tasks
        or architecture in architectures
        or (plugins and any(map(_PLUGIN_KEYS.match, experiment.user_keys)))
    ):
        experiment.fixed["plugins"] = all_plugins
    if tasks and not task:
        notice(f"The plugin's task {tasks[0]} is not used. Add task={tasks[0]} to compare the networks on it.")
    return all_plugins


def _with_shared_keys(experiment: Experiment) -> Experiment:
    """Return a copy with the baseline, the folds, the task's metrics and the search for a learning rate."""
    experiment, points = copy.deepcopy(experiment), expand(experiment)
    first = points[0].config
    experiment.baseline = experiment.baseline or points[-1].row  # the last network
    if first.data.folds and "data.fold" not in experiment.user_keys:
        experiment.grid["data.fold"] = list(range(first.data.folds))
    load_files(first.plugins)
    if scores := find_task(first.task_name).comparison_scores:
        experiment.fixed.setdefault("scores", first.scores or list(scores))
    if "optim.lr" not in experiment.user_keys:
        experiment.search = experiment.search or {"optim.lr": _LEARNING_RATES}
    experiment.trials = _TRIAL_KEYS | experiment.trials
    return experiment


def _default_folder(experiment: Experiment, minutes: float) -> Path:
    """Return the folder in which the same command finds this comparison again, before any network is added to it."""
    fingerprints = [point.config.fingerprint() for point in points_of(experiment)]
    return _RUNS / f"{experiment.name}_{digest([float(minutes), *fingerprints], 8)}"


def _networks_of_existing_comparison(experiment: Experiment, dataset: Overview, minutes: float) -> list[str] | None:
    """Return the networks of this comparison if it has already started, since the defaults may have changed."""

    def stored_in(folder: Path) -> list[str] | None:
        comparison = SweepBudget.read(folder).comparison
        if not comparison:
            return None
        return comparison.get("networks") or upgrade.former_default_networks(dataset.kind, dataset.dimensions)

    if experiment.fixed.get("out"):
        return stored_in(experiment.folder)
    for folder in sorted(_RUNS.glob(f"{glob.escape(experiment.name)}_*")):
        with suppress(InputError):  # another comparison, whose networks do not take these keys
            networks = stored_in(folder)
            if networks:
                earlier = _with_shared_keys(dataclasses.replace(experiment, configs=networks))
                if _default_folder(earlier, minutes) == folder:
                    return networks
    return None


def _extra_configs(network: str, added: Sequence[str], plugins: Sequence[str | Path], dimensions: int) -> list[str]:
    """Return the entries for --with and --plugin. A layer or an architecture takes the place of `network`'s own."""
    choices: dict[str, Any] = {"model.layer": all_layers(), "model.architecture": all_architectures()}
    configs, swapped = [], []
    for name in added:
        key = next((key for key, known in choices.items() if name in known), None)
        if Path(name).exists():
            configs.append(shlex.quote(name))
        elif key is None or name in config_names():
            configs.append(name)
        else:
            swapped.append((key, name))
    offered = [("model.layer", name) for name in registered_by(plugins, LAYERS)]
    offered += [("model.architecture", name) for name in registered_by(plugins, ARCHITECTURES)]
    for key, name in offered:
        if (key, name) not in swapped and not any(f"{key}={name}" in entry for entry in configs):
            swapped.append((key, name))
    for key, name in swapped:
        if key == "model.layer":
            LAYERS[name].space(dimensions)  # raises if the layer does not support these dimensions
    return [*configs, *(f"{network} {key}={name} name={name}" for key, name in swapped)]
