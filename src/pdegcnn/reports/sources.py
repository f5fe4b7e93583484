"""Which runs saw the same data, and what to call that. A set is known by its content and its split."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from pdegcnn.common.schema import show
from pdegcnn.reports.records import Record
from pdegcnn.sets.known import DataRecord

_NAMES = {"drive": "DRIVE", "synthetic": "Synthetic vessels", "lines": "Broken lines", "rotnist": "Digits"}
_SPLITTING = ("data.validation", "data.test", "data.seed", "data.folds", "data.groups")


def identities(records: Sequence[Record]) -> dict[Record, str]:
    """Older records have no identity. They take that of a newer run which is known to have had their files and split.

    Failing that, they are known by where their data was, and by its images if they list those.
    """
    if all(record["data_identity"] for record in records):
        return {record: record["data_identity"] for record in records}
    newer: dict[str, set[str]] = defaultdict(set)
    for record in filter(lambda record: record["data_identity"], records):
        newer[_evidence(record, _images(record))].add(record["data_identity"])
        if all(case["group"] == case["case"] for split in ("validation", "test") for case in record.cases(split)):
            newer[_evidence(record, None)].add(record["data_identity"])  # the first release knew no groups

    def identity(record: Record) -> str:
        same = newer[_evidence(record, images := _images(record))]
        return next(iter(same)) if len(same) == 1 else _digest([*_place(record), images])

    return {record: record["data_identity"] or identity(record) for record in records}


def _images(record: Record) -> str | None:
    stored = DataRecord.read(record.folder.path)
    return stored and _digest(
        {split: sorted(stored.splits.get(split, {}).values()) for split in ("validation", "test")}
    )


def _place(record: Record) -> list[Any]:
    return [record.settings["data.kind"], record.settings["data.module"], record.root]


def _evidence(record: Record, images: str | None) -> str:
    return _digest([*_place(record), images, *(record.settings[key] for key in _SPLITTING)])


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def title(record: Record, split: str) -> str:
    """Rows are compared only on the same data and budget."""
    settings = record.settings
    name = _NAMES.get(settings["data.kind"], settings["data.root"])
    if settings["data.module"]:
        name = " ".join(filter(None, (show(settings["data.module"]), settings["data.root"])))
    elif settings["data.kind"] == "rotnist":
        trained, tested = settings["data.rotation"], settings["data.test_rotation"]
        name += f", {_pose(trained)}"
        if split == "test" and tested not in (None, trained):
            name += f" in training and {_pose(tested)} in the test"
    scored = f"{settings['data.folds']} folds" if settings["data.folds"] and split == "validation" else f"{split} set"
    budget = settings["budget"]
    return f"{name}: {scored}" + (f", {budget * 100:.3g} % of the epochs" if budget != 1 else "")


def _pose(rotation: float) -> str:
    return f"rotated by ±{rotation:g}°" if rotation else "upright"


def distinctions(namesakes: dict[str, Record]) -> dict[str, str]:
    """What tells sets of one title apart, by their identities: more of their paths, their splits, or else a digest."""
    paths = {identity: PurePath(record.root or "").parts for identity, record in namesakes.items()}
    length = next(n for n in range(1, 999) if len({path[-n:] for path in paths.values()}) == len({*paths.values()}))
    keys = [key for key in _SPLITTING if len({show(record.settings[key]) for record in namesakes.values()}) > 1]
    words = {
        identity: ["/".join(paths[identity][-length:])] * (length > 1)
        + [f"{key}={show(record.settings[key])}" for key in keys]
        for identity, record in namesakes.items()
    }
    alike = list(words.values())
    return {
        identity: " ".join(own + [f"content {identity[:8]}"] * (alike.count(own) > 1))
        for identity, own in words.items()
    }
