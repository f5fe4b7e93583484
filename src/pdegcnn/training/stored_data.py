"""A run that has begun goes on reading and splitting its files as it did."""

import functools
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.facts import Facts
from pdegcnn.config.spec import FROM_THE_DATA, Config, essentials
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.data.folders import FolderData
from pdegcnn.datasets.notes import WARNING, some
from pdegcnn.datasets.spec import FILE_KINDS
from pdegcnn.datasets.stored import DataRecord, StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.training.folder import RunFolder


def earlier_readings(asked: Config, parent: Path | None) -> dict[int, StoredPreprocessing]:
    """How the begun runs of this config read their files, by their channels. The data has yet to say which it is."""
    if asked.data.kind not in FILE_KINDS:
        return {}
    wanted, found = essentials(asked.as_dict()), {}
    for folder in RunFolder.candidates(asked, parent):
        if folder.begun and folder.ours:
            stored = _stored(folder.config, folder.config.stat().st_mtime_ns)
            if all(stored.get(key) == wanted.get(key) for key in stored | wanted if key not in FROM_THE_DATA):
                record, channels = DataRecord.read(folder.path), stored["model.in_channels"]
                found[channels] = StoredPreprocessing.of(
                    record.facts if record else Facts(data=asked.data.kind), channels
                )
    return found


@functools.lru_cache(4096)  # each run of a sweep looks at its neighbours
def _stored(config: Path, _modified: int) -> dict[str, Any]:
    return essentials(read_yaml(config))


def check_same_files(data: object, folder: RunFolder) -> None:
    """Other files would be split otherwise, and images that were trained on could end up in the test."""
    if not isinstance(data, FolderData) or not folder.begun or not (record := DataRecord.read(folder.path)):
        return
    then, now = (
        {name: (split, digest) for split, files in splits.items() for name, digest in files.items()}
        for splits in (record.splits, data.survey.memory)
    )
    if then == now:
        data.notes = list(dict.fromkeys([*record.notes, *(note for note in data.notes if note.startswith(WARNING))]))
        return
    changed = sorted(then.keys() ^ now.keys()) or sorted(name for name in then if then[name] != now[name])
    message = f"images were added, removed or changed since the run in {folder.path} began: {some(changed)}."
    if not folder.result.exists():
        raise InputError(f"The run cannot go on: {message} Undo that, or choose another out=.")
    notice(WARNING + message)


def record_data(data: object, folder: RunFolder) -> None:
    if isinstance(data, FolderData):
        DataRecord(data.facts, data.notes, data.survey.memory).write(folder.path)
