"""The networks of a comparison, and the keys that they all share."""

import dataclasses
import json
import math
import re
import shlex
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pdegcnn.common.plugins import load_files
from pdegcnn.common.schema import digest
from pdegcnn.config.loading import changed, config_names, load_config
from pdegcnn.datasets.overview import Overview, overview, recognise
from pdegcnn.errors import InputError
from pdegcnn.geometry.spaces import SPACES
from pdegcnn.layers.registry import all_layers
from pdegcnn.sweeps.equal_time import is_timed
from pdegcnn.sweeps.grid import Experiment, Override, Point, apply_overrides, expand, experiment_names, read_experiment

# By kind and dimensions: the PDE network, the G-CNN and the baseline.
_NETWORKS = {
    ("masks", 2): ("folder/pde", "folder/gcnn", "folder/unet"),
    ("classes", 2): ("folder/tuned_classes", "folder/gcnn_classes", "folder/unet_classes"),
    ("masks", 3): ("volume/cde6", "volume/gcnn6", "volume/unet"),
    ("classes", 3): ("volume/cde4", "volume/gcnn4", "volume/cnn4"),
}
_SCORES = ["cldice", "betti", "hd95", "nsd"]
# The keys that may name a plugin's code.
_PARTS = re.compile(r"scores|loss|model\.(layer|network)|data\.(augment|module)|optim\.|trainer\.(callbacks|logger)")
_LEARNING_RATES = ["x1", "x0.33", "x2.5"]
_FEWEST_GROUPS, _TESTED_GROUPS = 4, 10
_MOST_TESTED = {"masks": 150, "classes": 5000}  # cases; scoring more would take the time from training
_CURVE_POINTS, _CURVE_PIXELS = 4, 600_000  # how often a run is validated along its way, and on about how much


def build_experiment(
    source: str, overrides: Sequence[Override], minutes: float, added: Sequence[str] = (), plugins: Sequence[Any] = ()
) -> Experiment:
    """`source` is a data set, or an experiment that has configs and data of its own."""
    shipped = source in experiment_names() and (not Path(source).exists() or is_timed(Path(source)))  # --out's, then
    experiment = read_experiment(source) if shipped or source.endswith((".yaml", ".yml")) else Experiment("compare", [])
    experiment.grid.pop("seed", None)
    apply_overrides(experiment, overrides)
    if axes := experiment.typed & experiment.grid.keys() - {"seed", "data.fold"}:
        raise InputError(
            f"compare takes one value for {min(axes)}. Add each other one as --with 'CONFIG {min(axes)}=…'."
        )
    if lengths := experiment.typed & {"budget", "steps"}:
        raise InputError(f"compare takes no {min(lengths)}=, since --minutes says how long to train.")
    experiment.fixed |= {"budget": 1, "steps": None}
    files = [*experiment.fixed.get("plugins", []), *map(str, plugins)]
    if plugins and any(map(_PARTS.match, experiment.typed)):
        experiment.fixed["plugins"] = files  # or else only for those that are added, so the others' runs serve again
    if not experiment.configs:
        _fit_to_data(experiment, source)

    points = expand(experiment)
    first, experiment.baseline = points[0].config, experiment.baseline or points[-1].row
    own = f" {shlex.quote('plugins=' + json.dumps(files))}" * bool(plugins)
    for entry in _added(experiment.configs[0], added, plugins, first.model.dimensions):
        experiment.added.append(entry + own)
        if len(points) == len(points := expand(experiment)):
            raise InputError(f"--with {entry} is one of the networks that are compared anyway.")
    if first.data.folds and "data.fold" not in experiment.typed:
        experiment.grid["data.fold"] = list(range(first.data.folds))
    if first.task_name == "segmentation":
        experiment.fixed.setdefault("scores", first.scores or _SCORES)
    if "optim.lr" not in experiment.typed:
        experiment.search = experiment.search or {"optim.lr": _LEARNING_RATES}
    plain = {"scores": None, "trainer.check_val_every_n_epoch": 10**6, "trainer.limit_val_batches": None}
    experiment.trials = plain | experiment.trials
    experiment.fixed["out"] = experiment.fixed.get("out") or _default_folder(experiment, minutes)
    return experiment


def _default_folder(experiment: Experiment, minutes: float) -> str:
    """Return the folder where the same command finds the comparison again, also with further networks."""
    marks = [point.config.fingerprint() for point in points_of(dataclasses.replace(experiment, added=[]))]
    return f"runs/{experiment.name}_{digest([float(minutes), *marks], 8)}"


def points_of(experiment: Experiment) -> list[Point]:
    """Validation takes time and only draws a curve, so each network has the same few, whatever its epochs."""

    def sparing(point: Point) -> Point:
        every = math.ceil(point.config.epochs / (2 if point.config.data.folds else _CURVE_POINTS))
        return Point(changed(point.config, {"trainer.check_val_every_n_epoch": every}), point.details)

    points = expand(experiment)
    return points if "trainer.check_val_every_n_epoch" in experiment.typed else list(map(sparing, points))


def _fit_to_data(experiment: Experiment, root: str) -> None:
    if not Path(root).expanduser().exists():
        raise InputError(f"{root} is neither a folder or file that exists, nor a shipped experiment.")
    keys = experiment.fixed | {"data.root": root}
    if keys.get("out") and Path(str(keys["out"])).expanduser().resolve() == Path(root).expanduser().resolve():
        raise InputError(f"--out {keys['out']} is the data's own folder. Choose another for the runs and the report.")
    dimensions = keys.get("model.dimensions") or keys.get("data.dimensions")
    reading = {key: value for key, value in keys.items() if key.startswith("data.")}
    for decided in ("data.kind", "data.dimensions"):
        reading.pop(decided, None)
    found = overview(recognise(load_config("folder/cde6", reading).data, keys.get("data.kind"), dimensions))
    experiment.configs = list(_NETWORKS[found.kind, found.dimensions])
    experiment.name = f"compare_{Path(root).resolve().stem}"
    held_out = {} if keys.get("data.folds") else _held_out(found, root)
    if (
        found.kind == "masks"
        and held_out
        and keys.get("test", True)
        and (found.test_cases or keys.get("data.test") != 0)
    ):
        pixels = statistics.fmean(map(math.prod, found.sizes))
        held_out["trainer.limit_val_batches"] = max(2, round(_CURVE_PIXELS / pixels))
    experiment.fixed = {"data.kind": found.kind, "data.seed": 0, "test": True, **held_out, **keys}


def _held_out(found: Overview, root: str) -> dict[str, Any]:
    """A quarter for the test, and more of a small set, whose interval would otherwise be wide."""
    if found.groups < _FEWEST_GROUPS - 2 * bool(found.test_cases):
        raise InputError(
            f"{root} has only {found.groups} independent cases or groups, too few to train, choose and test on."
        )
    usual = min(0.25, _MOST_TESTED[found.kind] / found.cases)
    test = min(max(usual, _TESTED_GROUPS / found.groups), 0.4)
    return {"data.test": round(test, 4), "data.validation": round(min(0.15, test * 0.6), 4)}


def _added(network: str, added: Sequence[str], plugins: Sequence[Path], dimensions: int) -> list[str]:
    """Configs as they are, and each layer in the place of the first network's own."""
    load_files(plugins)
    layers, files = all_layers(), {str(Path(file).expanduser().resolve()) for file in plugins}
    named = [name for name in added if name in layers and name not in config_names() and not Path(name).exists()]
    configs = [shlex.quote(name) if Path(name).exists() else name for name in added if name not in named]
    for name, layer in layers.items():
        if layer.origin in files and name not in named and not any(f"model.layer={name}" in each for each in configs):
            if any(SPACES[space].axes == dimensions for space in layer.spaces):
                named.append(name)
            else:
                layer.space(dimensions)  # which says why it cannot take part
    return [*configs, *(f"{network} model.layer={name} name={name}" for name in named)]
