"""Decides which runs saw the same data, and names that data. A dataset is known by its content and its split."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from pdegcnn import upgrade
from pdegcnn.common.schema import digest, show
from pdegcnn.config.spec import LABEL_KEYS
from pdegcnn.datasets.notes import WARNING
from pdegcnn.reports.records import SPLITS, Record

_NAMES = {"drive": "DRIVE", "synthetic": "Synthetic vessels", "lines": "Broken lines", "rotnist": "Digits"}
_SPLIT_KEYS = ("data.validation", "data.test", "data.seed", "data.folds", "data.groups", *LABEL_KEYS)


def is_known(record: Record) -> bool:
    """Return whether the content of a run's data is known, and not only where it was."""
    built_in = record.settings["data.kind"] in _NAMES and not record.settings["data.module"]
    return bool(record["data_identity"]) or built_in


def identities(records: Sequence[Record]) -> dict[Record, str]:
    """Return a text for each run that is equal for runs on the same data.

    A run without a `data_identity` takes that of a run with the same folder, image files and split, if there is
    exactly one such identity. Otherwise it is known by those. A `data.module` never takes another run's identity.
    """
    if all(record["data_identity"] for record in records):
        return {record: record["data_identity"] for record in records}
    candidates: dict[str, set[str]] = defaultdict(set)
    for record in records:
        if record["data_identity"] and not record.settings["data.module"]:
            candidates[_evidence(record, _images(record))].add(record["data_identity"])
            # A run that lists no files was split without groups.
            if all(case["group"] == case["case"] for split in SPLITS for case in record.cases(split)):
                candidates[_evidence(record, None)].add(record["data_identity"])

    def identity(record: Record) -> str:
        images = _images(record)
        evidence = _evidence(record, images)
        if len(candidates[evidence]) == 1:
            return min(candidates[evidence])
        if record["test"] and is_known(record):  # no key changes a built-in dataset's test split
            return digest([*_location(record), images])
        return evidence

    return {record: record["data_identity"] or identity(record) for record in records}


def _images(record: Record) -> str | None:
    if not record.files:
        return None
    return digest([sorted(record.files.get(split, {}).values()) for split in ("validation", "test")])


def _location(record: Record) -> list[Any]:
    root, module = record.data_paths
    return [record.settings["data.kind"], module, root]


def _evidence(record: Record, images: str | None) -> str:
    return digest([*_location(record), images, *(record.settings[key] for key in _SPLIT_KEYS)])


def warnings(record: Record, split: str) -> list[str]:
    """Return the warnings about a run's data."""
    found = [note for note in record["notes"] or () if isinstance(note, str) and note.startswith(WARNING)]
    if not record["data_identity"] and record.files:
        found += upgrade.split_warnings(record.content, record.files, split)
    return found


def title(settings: Mapping[str, Any], split: str) -> str:
    """Return the title of a section. Rows share a section only if they have the same data and `budget`."""
    name = _NAMES.get(settings["data.kind"], settings["data.root"])
    if settings["data.module"]:
        name = " ".join(filter(None, (show(settings["data.module"]), settings["data.root"])))
    elif settings["data.kind"] == "rotnist":
        trained, tested = settings["data.rotation"], settings["data.test_rotation"]
        name += f", {_rotation(trained)}"
        if split == "test" and tested not in (None, trained):
            name += f" in training and {_rotation(tested)} in the test"
    scored = f"{settings['data.folds']} folds" if settings["data.folds"] and split == "validation" else f"{split} set"
    if settings["budget"] != 1:
        scored += f", {settings['budget'] * 100:.3g} % of the epochs"
    return f"{name}: {scored}"


def _rotation(degrees: float) -> str:
    return f"rotated by ±{degrees:g}°" if degrees else "upright"


def distinctions(namesakes: dict[str, Record]) -> dict[str, str]:
    """Return words that tell datasets of one title apart: their paths, their task, their keys, or else a digest.

    `namesakes` has a run on each dataset, by its identity.
    """
    paths = {identity: PurePath(record.data_paths[0] or "").parts for identity, record in namesakes.items()}
    length = 1
    while len({path[-length:] for path in paths.values()}) < len(set(paths.values())):
        length += 1
    words = {identity: ["/".join(path[-length:])] if length > 1 else [] for identity, path in paths.items()}

    if len({record["task"] for record in namesakes.values()}) > 1:
        for identity, record in namesakes.items():
            words[identity].append(record["task"])
    for key in (*_SPLIT_KEYS, "data.noise"):
        if len({show(record.settings.get(key)) for record in namesakes.values()}) > 1:
            for identity, record in namesakes.items():
                words[identity].append(f"{key}={show(record.settings.get(key))}")

    texts = {identity: " ".join(own) for identity, own in words.items()}
    counts = Counter(texts.values())
    return {
        identity: text if counts[text] == 1 else f"{text} content {identity[:8]}".strip()
        for identity, text in texts.items()
    }
