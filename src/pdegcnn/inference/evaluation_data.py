"""The data that `evaluate` scores: a run's own, wherever it now lies, or any other."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

from pdegcnn.common.schema import parse
from pdegcnn.data.base import Data
from pdegcnn.data.folders import FolderData
from pdegcnn.datasets.notes import WARNING
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.stored_split import StoredSplit
from pdegcnn.datasets.stored import DataRecord, StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.inference.runs import LoadedRun
from pdegcnn.models.weights import TrainedModel
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.tasks.registry import find_task

_LAYOUT_KEYS = ("images", "labels", "fov", "lists", "splits", "columns", "encoding", "geometry")


def open_evaluation_data(run: LoadedRun, changes: dict[str, Any], everything: bool) -> tuple[Data, bool]:
    """Return the data, and whether it is what the weights were trained on.

    `everything` keeps the training images in.
    """
    trained, stored = run.trained, _stored_keys(run, changes)
    task = find_task(trained.facts.task)
    if everything:
        stored.pop("train_images", None)
    record = DataRecord.read(run.folder) if stored and not everything else None
    stored_split = record.splits if record else None

    def opened(keys: dict[str, Any], stored_split: StoredSplit | None) -> Data:
        channels = trained.network.spec.in_channels
        known = StoredPreprocessing.of(trained.facts, channels, stored_split)
        return open_task_data(task, _spec(trained, keys), channels, known=known, trained=trained.facts)

    if stored and changes.get("root", stored.get("root")) == stored.get("root"):
        return opened(stored | changes, stored_split), True
    other = _other_keys(trained, changes)
    if not record and not everything and stored.get("kind") in ("masks", "classes") and changes.get("root"):
        # Without a stored split, draw it again: from the old folder, or else from the new one.
        try:
            stored_split = getattr(opened(stored, None), "survey").memory  # noqa: B009
        except InputError:
            data = opened(stored | changes, None)
            data.notes.append(
                f"{WARNING}this run did not record its split, and its data has gone from where it was. This is taken "
                "for that data, and split as it was. If it is other data, --split all scores it whole."
            )
            return data, True
    layout = {key: stored[key] for key in _LAYOUT_KEYS if stored.get(key) is not None}
    if stored_split and layout:  # this may be the run's own data, moved
        with suppress(InputError):  # those keys need not fit other data
            data = opened(other | layout | changes, stored_split)
            if _is_own(data):
                return data, True
    data = opened(other | changes, stored_split)
    return data, _is_own(data)


def _is_own(data: Data) -> bool:
    return isinstance(data, FolderData) and data.survey.own


def _stored_keys(run: LoadedRun, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the run's `data` section, without the code that it names. The paths in `changes` become absolute."""
    if changes.get("root") or (changes.get("images") and changes.get("labels")):
        paths = {key: changes.get(key) for key in ("root", "images", "labels", "fov")}
        anchored = parse(DataSpec, paths, "data.").anchored()
        changes |= {key: getattr(anchored, key) for key in paths if getattr(anchored, key)}
    if run.trained.facts.data == "module":
        if not changes.get("root"):
            raise InputError("These weights are from a DataModule, which evaluate does not run. Give data.root=FOLDER.")
        return {}
    stored = run.config.get("data", {})
    return stored | dict.fromkeys({"augment", "module"} & stored.keys())


def _other_keys(trained: TrainedModel, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the keys for data that is not the run's own. Its kind follows from the task, and nothing is held out."""
    root, kinds = changes.get("root"), find_task(trained.facts.task).data_kinds
    kind = kinds[0] if root else trained.facts.data or kinds[0]
    if root and "rotnist" in kinds and any(Path(root).rglob("*ubyte*")):
        kind = "rotnist"
    return {"kind": kind, "test": 0, "batch_size": 256}


def _spec(trained: TrainedModel, keys: dict[str, Any]) -> DataSpec:
    spec = parse(DataSpec, keys, "data.")
    size = trained.facts.image_size or spec.image_size
    return dataclasses.replace(spec, image_size=size, dimensions=trained.network.spec.dimensions)
