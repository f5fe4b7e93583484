"""Finds what has changed in the data or in the user's code since earlier runs of a sweep began."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pdegcnn.common.schema import digest
from pdegcnn.config.spec import result_settings
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.datasets.stored import DataRecord
from pdegcnn.errors import InputError
from pdegcnn.reports.budget import TRIALS
from pdegcnn.sweeps.runs import SweepRun
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.provenance import code_changes

# These keys move cases between the splits, and leave the set of all cases as it is.
_SPLIT_KEYS = ("data.seed", "data.test", "data.validation", "data.fold", "data.folds")


def data_changes(runs: Sequence[SweepRun], out: Path) -> str | None:
    """Name the images and labels of `runs` that differ from those of a run or trial that has begun in `out`.

    It need not be one of `runs`: their report would show it too, as if it were about the same data.
    """
    current = {_dataset_key(result_settings(run.point.config.as_dict())): run.data for run in runs if run.data}
    if not current:
        return None
    for folder, settings in _begun_runs(out):
        now = current.get(_dataset_key(settings))
        if now is None:
            continue
        with suppress(InputError):  # a damaged data.json, which its own run reports
            then = DataRecord.read(folder.path)
            # A record without labels may name its cases otherwise. It is checked against its own run alone.
            changes = _unsplit(then).changes(_unsplit(now)) if then and then.labels else None
            if changes:
                return changes
    return None


def code_notes(runs: Sequence[SweepRun], out: Path) -> list[str]:
    """Return a note for each source file that `runs` are the first in `out` to use as it is now."""
    current = {name: content for run in runs for name, content in (run.code | run.trial_code).items()}
    if not current:
        return []
    earlier = [folder.code or {} for folder, _ in _begun_runs(out)]
    notes = []
    for name, content in current.items():
        versions = [code[name] for code in earlier if name in code]
        if versions and content not in versions:
            notes.append(
                f"Since the earlier runs in {out}, {code_changes({name: versions[0]}, {name: content})}. The networks "
                "that use it start anew. Their earlier runs are reported as rows of their own."
            )
    return notes


def _begun_runs(out: Path) -> Iterator[tuple[RunFolder, dict[str, Any]]]:
    """Yield the folder and the flat config of each run and trial that has begun in a sweep's folder."""
    for config in sorted([*out.glob("*/config.yaml"), *out.glob(f"{TRIALS}/*/config.yaml")]):
        folder = RunFolder(config.parent)
        if folder.begun and folder.has_stored_config:
            with suppress(InputError):
                yield folder, result_settings(read_yaml(config))


def _dataset_key(settings: Mapping[str, Any]) -> str:
    """Return a digest of the keys that decide which cases a run has, in whatever split."""
    ignored = () if settings["data.train_images"] else _SPLIT_KEYS
    keys = {key: value for key, value in settings.items() if key.startswith("data.") and key not in ignored}
    return digest([settings["task"], keys])


def _unsplit(record: DataRecord) -> DataRecord:
    cases = {name: image for split in record.splits.values() for name, image in split.items()}
    return dataclasses.replace(record, splits={"train": cases})
