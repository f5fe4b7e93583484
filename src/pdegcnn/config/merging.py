"""How a config's own keys, and then the overrides, go on top of its base."""

from collections.abc import Mapping
from typing import Any

from pdegcnn.common.parts import is_part

# The keys that name one part. A short name there is the same as {_target_: NAME}.
_PARTS = ("loss", "optim.optimizer", "optim.scheduler", "model.architecture", "model.network", "data.module")
# A whole section with a _target_, as Hydra users write it, is this key of it.
_WHOLE = {"model": "model.network", "data": "data.module"}


def merge(base: Mapping[str, Any], changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Mappings merge, anything else replaces, and a key with dots reaches into sections.

    A part that names another class than the one before takes none of that one's arguments.
    """
    merged = dict(base)
    for dotted, value in changes.items():
        key, _, rest = dotted.partition(".")
        change, old = {rest: value} if rest else value, merged.get(key)
        if prefix + key in _PARTS and old is not None:
            old, change = ({"_target_": part} if isinstance(part, str) else part for part in (old, change))
        if isinstance(change, Mapping):
            old = old if isinstance(old, Mapping) else {}
            replaced = is_part(old) and is_part(change) and old["_target_"] != change["_target_"]
            change = merge({} if replaced else old, change, f"{prefix}{key}.")
        merged[key] = change
    return merged


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge one file, or all the overrides, after giving each thing the one spelling that a stored config has."""
    layer = merge({}, {_WHOLE[key] if key in _WHOLE and is_part(v) else key: v for key, v in changes.items()})
    optim = layer.get("optim")
    if isinstance(optim, dict) and isinstance(optim.get("optimizer"), dict):
        for key in {"lr", "weight_decay"} & optim["optimizer"].keys():  # or a sweep of optim.lr would change nothing
            optim.setdefault(key, optim["optimizer"].pop(key))
    merged = merge(base, layer)
    for path in _PARTS:
        section, _, key = path.rpartition(".")
        holder = merged.get(section) if section else merged
        if isinstance(holder, dict) and is_part(holder.get(key)) and len(holder[key]) == 1:
            holder[key] = holder[key]["_target_"]
    return merged
