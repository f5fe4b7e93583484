"""Turns nested mappings into dataclasses, through OmegaConf, with errors that name the key."""

import dataclasses
import functools
import hashlib
import json
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pdegcnn.errors import InputError, suggest

T = TypeVar("T")
_LIMITS = {
    "low": ("at least", operator.ge),
    "above": ("above", operator.gt),
    "high": ("at most", operator.le),
    "below": ("below", operator.lt),
}
_structured: Any = functools.cache(OmegaConf.structured)  # it is slow, and merging does not change it


def setting(default: Any, low: float | None = None, high: float | None = None, **rules: Any) -> Any:
    """Return a dataclass field whose value must lie in [low, high]. `rules` are `above`, `below`, `odd`, `choices`."""
    metadata = {"low": low, "high": high, **rules}
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def parse(schema: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """Return the dataclass `schema` with these values, after checking their keys, types and ranges."""
    _check_keys(schema(), values, prefix, list(_all_keys(schema(), prefix)))
    try:
        parsed = cast(T, OmegaConf.to_object(OmegaConf.merge(_structured(schema), dict(values))))
    except OmegaConfBaseException as error:
        raise InputError(f"{prefix}{error.full_key or 'config'}: {str(error).splitlines()[0]}") from None
    check_values(parsed, prefix)
    return parsed


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn {"a": {"b": 1}} into {"a.b": 1}. A part with a `_target_` stays one value."""
    flat = {}
    for key, value in values.items():
        section = isinstance(value, Mapping) and not isinstance(value.get("_target_"), str)
        flat.update(flatten(value, f"{prefix}{key}.") if section else {f"{prefix}{key}": value})
    return flat


def show(value: Any) -> str:
    """Format a value as it would be typed in an override, and a part as a call."""
    if isinstance(value, Mapping) and isinstance(value.get("_target_"), str):
        name = value["_target_"]
        arguments = ",".join(f"{key}={show(item)}" for key, item in value.items() if key != "_target_")
        return name.rpartition(".")[2] + (f"({arguments})" if arguments else "")
    if isinstance(value, list):
        return f"[{','.join(map(show, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str):
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=repr).replace('"', "")


def digest(value: Any, length: int = 12) -> str:
    """Return a hash of JSON data that does not depend on the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def _all_keys(section: Any, prefix: str) -> Iterator[str]:
    for name, value in vars(section).items():
        yield prefix + name
        if dataclasses.is_dataclass(value):
            yield from _all_keys(value, f"{prefix}{name}.")


def _check_keys(defaults: Any, values: Mapping[str, Any], prefix: str, known: list[str]) -> None:
    for key, value in values.items():
        if key not in vars(defaults):
            misplaced = [name for name in known if name.endswith(f".{key}")]
            whole = next(iter(flatten({key: value}, prefix)), f"{prefix}{key}")
            hint = f"Did you mean '{misplaced[0]}'?" if misplaced else suggest(whole, known)
            if key == "_target_" and prefix in ("model.", "data."):
                hint = "Did you mean 'model.network'?" if prefix == "model." else "Did you mean 'data.module'?"
            raise InputError(f"There is no key '{whole}'. {hint}")
        default = getattr(defaults, key)
        section = dataclasses.is_dataclass(default)
        if (section or isinstance(default, dict)) and not isinstance(value, Mapping):
            raise InputError(f"{prefix}{key} must hold keys, as in {prefix}{key}.KEY=VALUE, not {value!r}.")
        if isinstance(default, list) and not isinstance(value, list):
            raise InputError(f"{prefix}{key} must be a list, as in {prefix}{key}=[{value}].")
        if section:
            _check_keys(default, value, f"{prefix}{key}.", known)


def check_values(section: Any, prefix: str = "") -> None:
    for field in dataclasses.fields(section):
        value = getattr(section, field.name)
        if dataclasses.is_dataclass(value):
            check_values(value, f"{prefix}{field.name}.")
        elif value is not None and field.metadata:
            for item in value if isinstance(value, list) else [value]:
                if need := _unmet(item, field.metadata):
                    raise InputError(f"{prefix}{field.name} must be {need}, not {item!r}.")


def _unmet(value: Any, rules: Mapping[str, Any]) -> str | None:
    """Return what the rules of a `setting` require, in words, if the value breaks them."""
    if "choices" in rules:
        return None if value in rules["choices"] else f"one of {', '.join(rules['choices'])}"
    limits = [(words, holds, rules[name]) for name, (words, holds) in _LIMITS.items() if rules.get(name) is not None]
    required = [f"{words} {limit}" for words, _, limit in limits]
    is_number = isinstance(value, int | float) and math.isfinite(value)
    valid = is_number and all(holds(value, limit) for _, holds, limit in limits)
    if rules.get("odd"):
        required.insert(0, "odd")
        valid = valid and value % 2 == 1
    return " and ".join(required) if required and not valid else None
