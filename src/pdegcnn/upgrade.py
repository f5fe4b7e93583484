"""Turns what earlier releases stored into today's form, so that no other module has to know of versions.

Each function takes and returns plain data. tests/released has files of every released version.
"""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

# Up to version 3 there were two tasks, and records did not say which way their scores are better.
_HEADLINES = {"segmentation": "dice", "classification": "error"}
_HIGHER_IS_BETTER = {
    **dict.fromkeys(("dice", "iou", "auc", "accuracy", "balanced_accuracy"), True),
    **dict.fromkeys(("error", "loss"), False),
}

_READING_DEFAULTS = {
    "each_image": False, "exif": "apply", "dimensions": 2, "spacing": None, "windows": [], "time": "refuse"
}  # fmt: skip
# How earlier releases read and split datasets, as settings of datasets/rules.py.
_EDITION_2: dict[str, Any] = {
    "balance_classes": False,
    "use_preprocessed_folds": False,
    "join_numbered_masks": False,
    "use_segment_names": False,
    "check_dicom_geometry": False,
}
_EDITION_1 = _EDITION_2 | {
    "split_by_groups": False,
    "use_description_splits": False,
    "record_case_ids": False,
    "ignore_inverting_lut": False,
    "use_sidecar_spacing": False,
    "refuse_time_series": False,
}
_FIRST_RELEASE_MASKS = _EDITION_1 | {
    "refuse_mixed_masks": False,
    "split_folders_held_out": r"(?i)(^|/)(val|valid|validation|test|testing)([\W_]+(images?|imgs?))?/",
}


def weights_header(header: dict[str, Any]) -> dict[str, Any]:
    """Upgrade the metadata of a weights file, which has the dicts `model` and `facts`."""
    if header["format_version"] < 4:
        segments = header["model"].get("architecture", "segmenter") == "segmenter"
        header["facts"]["task"] = "segmentation" if segments else "classification"
        _upgrade_reading(header["facts"], header["model"].get("in_channels", 3))
    return header


def data_record(content: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a data.json. Up to version 2 it had no digests of the labels."""
    if content["format_version"] < 3:
        content |= {"labels": {}, "keep_in_training": []}
        if isinstance(content.get("facts"), dict):
            _upgrade_reading(content["facts"], channels=None)
    return content


def facts_of_unrecorded_run(kind: str, channels: int) -> dict[str, Any]:
    """Return the facts of a run that has begun and has no data.json, which the first release did not write."""
    facts = {"data": kind}
    _upgrade_reading(facts, channels)
    return facts


def _upgrade_reading(facts: dict[str, Any], channels: int | None) -> None:
    """Complete facts["reading"], and replace its `edition` by the settings of datasets/rules.py that it stood for."""
    kind, reading = facts.get("data"), facts.get("reading")
    if isinstance(reading, dict):
        rules = _EDITION_1 if reading.pop("edition", 1) == 1 else _EDITION_2
        facts["reading"] = _READING_DEFAULTS | reading
    elif kind in ("masks", "classes"):  # the first release, which took each type of sample for its whole range
        rules = _FIRST_RELEASE_MASKS if kind == "masks" else _EDITION_1
        levels = {"uint8": [0, 255], "uint16": [0, 65535], "float": [0, 1]}
        facts["reading"] = _READING_DEFAULTS | {"channels": channels, "levels": levels}
    elif kind == "drive":
        rules = _EDITION_1
    else:  # generated data or a DataModule, from which the weights learnt nothing about anybody's files
        return
    if kind == "drive":  # such weights are for use on other datasets, so only the run's own split is kept
        rules = {name: rules[name] for name in ("split_by_groups", "balance_classes") if name in rules}
    facts["dataset_rules"] = dict(rules)


def result(content: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a result.json. What the release did not record is None or empty."""
    if content["format_version"] < 3:
        history = content.get("history")
        last_epoch = history[-1] if isinstance(history, list) and history and isinstance(history[-1], dict) else {}
        content.setdefault("steps", last_epoch.get("step"))
        content.setdefault("training_seconds", content.get("seconds"))  # which includes the validations
        content.setdefault("data_identity", None)
        content.setdefault("backend", None)
    if content["format_version"] < 4:
        recorded = content.get("higher_is_better")
        content["higher_is_better"] = _HIGHER_IS_BETTER | (recorded if isinstance(recorded, dict) else {})
        content["headline"] = _HEADLINES.get(str(content.get("task")))
        config = content.get("config")
        if isinstance(config, dict) and isinstance(config.get("data"), dict) and config["data"].get("module"):
            content["data_identity"] = None  # it was a digest of the module's paths, and not of its data
        content |= {"code": None, "git": None, "unused_keys": [], "units": {}, "fallback": None, "cases": None}
    return content


def history_state(state: dict[str, Any]) -> dict[str, Any]:
    """Upgrade what the History callback keeps in a checkpoint. Up to version 2 it had wall-clock times only."""
    seconds = sum(row["seconds"] for row in state["rows"]) - state.get("validating", 0.0)
    return {"origin": None, "training_seconds": max(seconds, 0.0)} | state


def split_warnings(content: Mapping[str, Any], splits: Mapping[str, Mapping[str, str]], scored: str) -> list[str]:
    """Return a warning if a run's split may have divided a patient: before version 3, splits knew no groups.

    `content` is its result.json, `splits` the files of its data.json, and `scored` the split that is reported.
    """
    if content["format_version"] >= 3 or content["task"] != "segmentation":
        return []
    trained, held_out = ({PurePath(name).parent for name in splits.get(split, ())} for split in ("train", scored))
    if len(trained) <= 2 or not trained & held_out:
        return []
    return [
        f"Warning: an earlier release put images of one folder, such as {min(trained & held_out)}, on both sides "
        "of its split. If a folder is a patient, its scores are too good."
    ]


def former_fingerprint_keys(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the flat `trainer.*` keys that version 1 counted in a fingerprint, and so in a folder's name."""
    return {key: value for key, value in trainer.items() if key.startswith(("trainer.max_time", "trainer.profiler"))}


def former_default_networks(kind: str, dimensions: int) -> list[str] | None:
    """Return the networks of a comparison whose terms.json (version 1) does not name them, by its kind of data."""
    return {
        ("masks", 2): ["folder/pde", "folder/gcnn", "folder/unet"],
        ("classes", 2): ["folder/tuned_classes", "folder/gcnn_classes", "folder/unet_classes"],
        ("masks", 3): ["volume/cde6", "volume/gcnn6", "volume/unet"],
        ("classes", 3): ["volume/cde4", "volume/gcnn4", "volume/cnn4"],
    }.get((kind, dimensions))
