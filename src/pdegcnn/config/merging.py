"""Merges a config's keys, and then the overrides, into its base."""

from collections.abc import Mapping
from typing import Any

from pdegcnn.common.parts import is_part

# The keys that name one part. A short name there is the same as {_target_: NAME}.
PART_KEYS = ("loss", "optim.optimizer", "optim.scheduler", "model.architecture", "model.network", "data.module")
# Hydra users write `model: {_target_: ...}`, which means these keys.
_WHOLE = {"model": "model.network", "data": "data.module"}


def merge(base: Mapping[str, Any], changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return `base` with `changes` applied: mappings merge, other values replace, and dotted keys reach into sections.

    A part that names another class keeps none of the earlier class's arguments.
    """
    merged = dict(base)
    for dotted, value in changes.items():
        key, _, rest = dotted.partition(".")
        change, old = {rest: value} if rest else value, merged.get(key)
        if prefix + key in PART_KEYS and old is not None:
            old, change = ({"_target_": part} if isinstance(part, str) else part for part in (old, change))
        if isinstance(change, Mapping):
            old = old if isinstance(old, Mapping) else {}
            replaced = is_part(old) and is_part(change) and old["_target_"] != change["_target_"]
            change = merge({} if replaced else old, change, f"{prefix}{key}.")
        merged[key] = change
    return merged


def normalize(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of one file, or all the overrides, nested and spelt as a stored config has them."""
    nested = merge({}, {_WHOLE[key] if key in _WHOLE and is_part(v) else key: v for key, v in changes.items()})
    optim = nested.get("optim")
    if isinstance(optim, dict) and isinstance(optim.get("optimizer"), dict):
        for key in {"lr", "weight_decay"} & optim["optimizer"].keys():  # or a sweep of optim.lr would change nothing
            optim.setdefault(key, optim["optimizer"].pop(key))
    return nested


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the keys of one file, or all the overrides, into `base`. A part without arguments becomes its name."""
    merged = merge(base, normalize(changes))
    for path in PART_KEYS:
        section, _, key = path.rpartition(".")
        holder = merged.get(section) if section else merged
        if isinstance(holder, dict) and is_part(holder.get(key)) and len(holder[key]) == 1:
            holder[key] = holder[key]["_target_"]
    return merged
