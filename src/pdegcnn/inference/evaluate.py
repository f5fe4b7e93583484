"""Scores any weights on any labelled data."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdegcnn._caller import undisturbed
from pdegcnn._console import notice
from pdegcnn._schema import parse
from pdegcnn.config.merging import merge
from pdegcnn.config.trainers import check_settings, make_trainer
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.data.catalog import open_data
from pdegcnn.data.spec import TASKS, DataSpec
from pdegcnn.errors import InputError
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.weights import Trained
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.classification import Classification
from pdegcnn.tasks.segmentation import Segmentation

_CODE = (("data", "augment"), ("data", "module"), ("trainer", "callbacks"), ("trainer", "logger"))


@undisturbed()
def evaluate(
    trained: Trained, source: str, overrides: Mapping[str, Any], split: str | None, scale: str
) -> dict[str, Any]:
    changes = merge({"data": {}, "trainer": {}}, overrides)
    for key, value in changes.items():
        if key not in ("data", "trainer") or not isinstance(value, dict):
            raise InputError(f"evaluate takes data.* and trainer.* keys, such as data.root=FOLDER, not '{key}'.")
    for section, key in _CODE:
        if changes[section].get(key):
            raise InputError(f"evaluate builds nothing that a config names, so it takes no {section}.{key}.")
    check_settings(changes["trainer"])
    spec = _data_spec(trained, Path(source) / "config.yaml", changes["data"])
    data = open_data(spec, trained.network.spec.in_channels)

    # A folder with no split of its own is scored whole.
    chosen = split or next(name for name in ("test", "validation", "train") if name in data.scored)
    if chosen not in data.scored:
        raise InputError(f"The data has no {chosen} split. It has: {', '.join(data.scored)}.")
    whole = list(data.scored) == ["train"]
    data.splits["test"] = data.scored[chosen]
    for note in data.notes:
        notice(note)

    task: Task
    if trained.network.spec.task == "segmentation":
        rule = parse_scale(scale, trained.facts)
        task = Segmentation(trained.network, classes=trained.facts.get("classes"))
        task.rescale = lambda image: scale_factor(image, rule, trained.facts) or 1.0
    else:
        if unknown := [name for name in data.facts["classes"] if name not in trained.facts["classes"]]:
            raise InputError(
                f"The weights know the classes {', '.join(trained.facts['classes'])}, but not {', '.join(unknown)}."
            )
        task = Classification(trained.network)
        task.outputs = [trained.facts["classes"].index(name) for name in data.facts["classes"]]
    make_trainer(changes["trainer"], []).test(task, datamodule=data, verbose=False)
    return {"split": "all" if whole else chosen, "images": len(data.scored[chosen]), "scores": task.scores}


def _data_spec(trained: Trained, config: Path, changes: dict[str, Any]) -> DataSpec:
    """A run's own data is split as in training. For other data, the kind follows from the task and the files."""
    task = trained.network.spec.task
    stored = read_yaml(config).get("data", {}) if config.is_file() else {}
    if trained.facts.get("data") == "module":
        if not changes.get("root"):
            raise InputError("These weights are from a DataModule, which evaluate does not run. Give data.root=FOLDER.")
        stored = {}
    stored |= dict.fromkeys({"augment", "module"} & stored.keys())
    if changes.get("root"):
        changes["root"] = str(Path(changes["root"]).expanduser().resolve())
    root = changes.get("root", stored.get("root"))
    if not stored or root != stored.get("root"):
        digits = root and next(Path(root).rglob("*ubyte*"), None)
        found = "masks" if task == "segmentation" else "rotnist" if digits else "classes"
        stored = {"kind": found if root else trained.facts.get("data", found), "test": 0, "batch_size": 256}
    spec = parse(DataSpec, stored | changes, "data.")
    if TASKS[spec.kind] != task:
        raise InputError(f"data.kind={spec.kind} is for {TASKS[spec.kind]}, but the weights are for {task}.")
    return dataclasses.replace(spec, image_size=trained.facts.get("image_size", spec.image_size))
