"""Reuses the stored split and preprocessing when a run resumes, and finds out whether its data has changed."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from pdegcnn.config.spec import FROM_THE_DATA, Config, result_settings
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.data.folders import FolderData
from pdegcnn.datasets.notes import WARNING
from pdegcnn.datasets.rules import Rules
from pdegcnn.datasets.spec import FILE_KINDS
from pdegcnn.datasets.stored import DataRecord, StoredPreprocessing
from pdegcnn.models import weights
from pdegcnn.training.folder import RunFolder

_SWEEP_FILES = ("sweep.json", "terms.json")  # a sweep's folder has one of these
_TRIALS = "search"  # its sub-folder for the trials of a hyperparameter search


def stored_preprocessing(asked: Config, parent: Path | None) -> dict[int, StoredPreprocessing]:
    """Return the preprocessing of the begun runs of this config, by their number of input channels.

    Which of them is this run, if any, is known only when the data has been opened.
    """
    if asked.data.kind not in FILE_KINDS:
        return {}
    wanted, found = result_settings(asked.as_dict()), {}
    for folder in RunFolder.candidates(asked, parent):
        if folder.begun and folder.has_stored_config:
            stored = _stored_keys(folder)
            if all(stored.get(key) == wanted.get(key) for key in stored | wanted if key not in FROM_THE_DATA):
                channels = stored["model.in_channels"]
                found[channels] = StoredPreprocessing.of_run(folder.path, asked.data.kind, channels)
    return found


def new_preprocessing(asked: Config, parent: Path | None) -> StoredPreprocessing | None:
    """Return what is already settled for a run that has not begun.

    The images that its initial weights were trained on are not held out, and it splits as the rest of its sweep does.
    """
    source = source_record(asked)
    trained_on = source.trained_on if source else frozenset()
    settled = StoredPreprocessing(keep_in_training=trained_on, inherited_rules=_sweep_rules(asked, parent))
    return None if settled == StoredPreprocessing() else settled


def _sweep_rules(asked: Config, parent: Path | None) -> Rules:
    """Return the rules by which the begun runs of this run's sweep read the same dataset, or else the defaults."""
    sweep = parent or (Path(asked.out).parent if asked.out else None)
    if sweep is None or asked.data.kind not in FILE_KINDS:
        return Rules()
    sweep = sweep.parent if sweep.name == _TRIALS else sweep
    if not any((sweep / name).is_file() for name in _SWEEP_FILES):
        return Rules()
    for path in (*sorted(sweep.iterdir()), *sorted(sweep.glob(f"{_TRIALS}/*"))):
        folder = RunFolder(path)
        if folder.begun and folder.has_stored_config and _stored_keys(folder)["data.root"] == asked.data.root:
            channels = _stored_keys(folder)["model.in_channels"]
            rules = StoredPreprocessing.of_run(path, asked.data.kind, channels).rules
            return rules if rules.split_by_groups else Rules()  # a split that divides patients is not repeated
    return Rules()


def source_record(config: Config) -> DataRecord | None:
    """Return the data.json of the run that `weights` comes from, if there is one."""
    if not config.weights or not Path(config.weights).is_absolute():  # bundled weights have only a name
        return None
    path = Path(config.weights)
    return DataRecord.read(path.parent if path.name == weights.FILE_NAME else path)


def _stored_keys(folder: RunFolder) -> dict[str, Any]:
    return _read_keys(folder.config, folder.config.stat().st_mtime_ns)


@functools.lru_cache(4096)  # each run of a sweep looks at its neighbours
def _read_keys(config: Path, _modified: int) -> dict[str, Any]:
    return result_settings(read_yaml(config))


def changed_files(data: object, folder: RunFolder) -> str:
    """Say which images or labels have changed since the run began, or return "" if none has."""
    record = DataRecord.read(folder.path)
    return record.changes(data.survey.record) if record and isinstance(data, FolderData) else ""


def reuse_stored_notes(data: object, folder: RunFolder) -> None:
    """Give the data the notes that the run began with. A survey that reuses its decisions does not repeat them."""
    record = DataRecord.read(folder.path)
    if record and isinstance(data, FolderData):
        warnings = [note for note in data.notes if note.startswith(WARNING)]
        data.notes = list(dict.fromkeys([*record.notes, *warnings]))


def record_data(data: object, folder: RunFolder) -> None:
    """Write the run's data.json, if its data comes from files."""
    if isinstance(data, FolderData):
        dataclasses.replace(data.survey.record, facts=data.facts, notes=data.notes).write(folder.path)
