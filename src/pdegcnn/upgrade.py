"""Turns what earlier releases stored into today's form, so that no other module has to know of versions.

Each function takes and returns plain data. tests/released has files of every released version.
"""

from collections.abc import Mapping
from typing import Any

# Up to version 3 there were two tasks, and records did not say which way their scores are better.
_HEADLINES = {"segmentation": "dice", "classification": "error"}
_HIGHER_IS_BETTER = {
    **dict.fromkeys(("dice", "iou", "auc", "accuracy", "balanced_accuracy"), True),
    **dict.fromkeys(("error", "loss"), False),
}


def weights_header(header: dict[str, Any]) -> dict[str, Any]:
    """Upgrade the metadata of a weights file, which has the dicts `model` and `facts`."""
    if header["format_version"] < 4:
        segments = header["model"].get("architecture", "segmenter") == "segmenter"
        header["facts"]["task"] = "segmentation" if segments else "classification"
    return header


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
        content |= {"code": None, "unused_keys": [], "units": {}, "fallback": None, "cases": None}
    return content


def former_fingerprint_keys(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the flat `trainer.*` keys that version 1 counted in a fingerprint, and so in a folder's name."""
    return {key: value for key, value in trainer.items() if key.startswith(("trainer.max_time", "trainer.profiler"))}


def compared_networks(kind: str, dimensions: int) -> list[str] | None:
    """Return the networks of a comparison whose terms.json (version 1) does not name them, by its kind of data."""
    return {
        ("masks", 2): ["folder/pde", "folder/gcnn", "folder/unet"],
        ("classes", 2): ["folder/tuned_classes", "folder/gcnn_classes", "folder/unet_classes"],
        ("masks", 3): ["volume/cde6", "volume/gcnn6", "volume/unet"],
        ("classes", 3): ["volume/cde4", "volume/gcnn4", "volume/cnn4"],
    }.get((kind, dimensions))
