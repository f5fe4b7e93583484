"""Which runs saw the same data, and what to call that. A set is known by its content and its split."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from pdegcnn.common.schema import digest, show
from pdegcnn.config.spec import LABEL_KEYS
from pdegcnn.datasets.notes import WARNING
from pdegcnn.reports.records import Record

_NAMES = {"drive": "DRIVE", "synthetic": "Synthetic vessels", "lines": "Broken lines", "rotnist": "Digits"}
_SPLITTING = ("data.validation", "data.test", "data.seed", "data.folds", "data.groups", *LABEL_KEYS)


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
        if len(same) == 1:
            return min(same)
        published = record["test"] and record.settings["data.kind"] in _NAMES  # a test set that no key changes
        return digest([*_place(record), images]) if published else _evidence(record, images)

    return {record: record["data_identity"] or identity(record) for record in records}


def _images(record: Record) -> str | None:
    files = record.files
    return digest([sorted(files.get(split, {}).values()) for split in ("validation", "test")]) if files else None


def _place(record: Record) -> list[Any]:
    return [record.settings["data.kind"], record.settings["data.module"], record.root]


def _evidence(record: Record, images: str | None) -> str:
    return digest([*_place(record), images, *(record.settings[key] for key in _SPLITTING)])


def warnings(record: Record, split: str) -> list[str]:
    """What the run said of its data. An older one knew no groups, and gets a warning if it may have divided some."""
    found = [note for note in record["notes"] or () if isinstance(note, str) and note.startswith(WARNING)]
    if not record["data_identity"] and record["task"] == "segmentation" and record.files:
        trained, scored = ({PurePath(name).parent for name in record.files.get(s, ())} for s in ("train", split))
        if len(trained) > 2 and (both := trained & scored):
            found.append(
                f"{WARNING}an earlier release put images of one folder, such as {min(both)}, on both sides of its "
                "split. If a folder is a patient, its scores are too good."
            )
    return found


def title(settings: Mapping[str, Any], split: str) -> str:
    """Rows are compared only on the same data and budget."""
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
