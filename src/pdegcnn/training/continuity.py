"""A run that has begun goes on reading and splitting its files as it did."""

from pdegcnn.common.console import notice
from pdegcnn.config.spec import Config, differences
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.data.folders import Folders
from pdegcnn.errors import InputError
from pdegcnn.sets.known import DataRecord, Known
from pdegcnn.sets.notes import WARNING, some
from pdegcnn.training.folder import RunFolder


def earlier_reading(config: Config, folder: RunFolder) -> Known | None:
    """How the run in `folder` read its files, if it is this config's run."""
    if config.data.kind not in ("drive", "masks", "classes") or not (folder.begun and folder.config.is_file()):
        return None
    if differences(read_yaml(folder.config), config.as_dict()):
        return None
    record = DataRecord.read(folder.path)
    return Known.of(record.facts if record else {"data": config.data.kind}, config.model.in_channels)


def check_same_files(data: object, folder: RunFolder) -> None:
    """Other files would be split otherwise, and images that were trained on could end up in the test."""
    if not isinstance(data, Folders) or not folder.begun or not (record := DataRecord.read(folder.path)):
        return
    then, now = (
        {name: (split, digest) for split, files in splits.items() for name, digest in files.items()}
        for splits in (record.splits, data.survey.memory)
    )
    if then == now:
        data.notes = record.notes
        return
    changed = sorted(then.keys() ^ now.keys()) or sorted(name for name in then if then[name] != now[name])
    message = f"images were added, removed or changed since the run in {folder.path} began: {some(changed)}."
    if not folder.result.exists():
        raise InputError(f"The run cannot go on: {message} Undo that, or choose another out=.")
    notice(WARNING + message)


def record_data(data: object, folder: RunFolder) -> None:
    if isinstance(data, Folders):
        DataRecord(data.facts, data.notes, data.survey.memory).write(folder.path)
