"""Scores any weights on any labelled data."""

from collections.abc import Mapping
from typing import Any

from pdegcnn.common.caller import undisturbed
from pdegcnn.common.console import notice
from pdegcnn.config.merging import merge
from pdegcnn.config.trainers import check_settings, make_trainer
from pdegcnn.data.base import Data
from pdegcnn.data.folders import Folders
from pdegcnn.errors import InputError
from pdegcnn.inference.scoring import score_test
from pdegcnn.inference.sources import open_scored
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.weights import Trained
from pdegcnn.sets.notes import some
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
    data, own = open_scored(trained, source, changes["data"], everything=split == "all")
    task = (
        _segmentation(trained, data, scale)
        if trained.network.spec.task == "segmentation"
        else _classification(trained, data)
    )
    chosen = _choose(data, split, own, moved="root" in changes["data"])
    for note in data.notes:
        notice(note)
    trainer = make_trainer(changes["trainer"], [])
    scores = score_test(lambda: trainer.test(task, datamodule=data, verbose=False), task, data)
    return {"split": chosen, "images": len(data.splits["test"]), "scores": scores}


def _choose(data: Data, split: str | None, own: bool, moved: bool) -> str:
    """Put the images that are to be scored in the place of the test split, and name them."""
    scored = data.scored
    if split == "all" and isinstance(data, Folders):
        data.splits["test"] = data.subset(data.survey.layout.entries)
        return split
    chosen = split or next(name for name in ("test", "validation", "train") if name in scored)
    if chosen not in scored:
        raise InputError(f"The data has no {chosen} split. It has: {', '.join(scored)}.")
    if own and chosen == "train" and not split:
        if moved:
            raise InputError("The run was trained on all these images. --split train scores them even so.")
        data.notes.append("Warning: the run held no images out, so these are the ones that it was trained on.")
    data.splits["test"] = scored[chosen]
    return "all" if list(scored) == ["train"] else chosen  # a folder with no split of its own is scored whole


def _segmentation(trained: Trained, data: Data, scale: str) -> Task:
    names, number = data.facts.get("classes"), trained.network.spec.mask_classes
    if names and len(names) != number:
        background = data.facts["labels"]["values"][0]
        advice = (
            f"data.label_values=[{background},rest] makes one foreground" if number == 2 else "Set data.label_values"
        )
        raise InputError(f"The weights are for {number} classes, but the masks have {some(names, 8)}. {advice}.")
    rule = parse_scale(scale, trained.facts)
    task = Segmentation(trained.network, classes=trained.facts.get("classes"))
    task.rescale = lambda image: scale_factor(image, rule, trained.facts) or 1.0
    return task


def _classification(trained: Trained, data: Data) -> Task:
    known = trained.facts["classes"]
    if unknown := [name for name in data.facts["classes"] if name not in known]:
        raise InputError(f"The weights know the classes {', '.join(known)}, but not {', '.join(unknown)}.")
    task = Classification(trained.network, classes=known)
    task.outputs = [known.index(name) for name in data.facts["classes"]]
    return task
