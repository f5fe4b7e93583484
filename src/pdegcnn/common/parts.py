"""The parts that a config names: a short name, or `{_target_: NAME, ARGUMENT: VALUE, ...}` as in Hydra."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import torch

from pdegcnn.common import user_modules
from pdegcnn.errors import InputError, suggest, summarize

Names = Mapping[str, Callable[..., Any]]

PLUGIN_FILES: dict[str, Any] = {}  # the modules of the latest config's or command's plugins, by their last names


def is_part(value: Any) -> bool:
    return isinstance(value, Mapping) and isinstance(value.get("_target_"), str)


def listed(parts: Any) -> list[Any]:
    """Return a list of parts, given a list, a single part, or a dict of parts in which null switches one off."""
    if isinstance(parts, dict) and "_target_" not in parts:
        return [part for part in parts.values() if part is not None]
    if parts is None:
        return []
    return parts if isinstance(parts, list) else [parts]


def targets(value: Any) -> Iterator[str]:
    """Yield the `_target_` of a part, and those of the parts among its arguments."""
    if is_part(value):
        yield value["_target_"]
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from targets(item)


def bind(part: Any, key: str, names: Names | None = None) -> partial:
    """Return the class or function that `part` names, with its arguments checked and bound. Nested parts are built."""
    if isinstance(part, str):
        part = {"_target_": part}
    if not is_part(part):
        raise InputError(f"{key} must be a name, or have a _target_ that names a class, not {part!r}.")
    function = find(part["_target_"], key, names or {})
    known, open_ended = parameters(function)
    arguments = {}
    for name, value in part.items():
        if name in ("_target_", "_args_", "_partial_"):
            continue
        if name not in known and not open_ended:
            raise InputError(f"{key}.{name} is not an argument of {part['_target_']}. {suggest(name, known)}")
        value = _nested(value, f"{key}.{name}")
        arguments[name] = _convert(value, known[name], f"{key}.{name}") if name in known else value
    return partial(function, *_nested(list(part.get("_args_", ())), f"{key}._args_"), **arguments)


def offer(function: Callable[..., Any], **offered: Any) -> partial:
    """Bind those of `offered` that the function has a parameter for, unless they are bound already."""
    known, given = parameters(function)[0], getattr(function, "keywords", {})
    return partial(function, **{name: value for name, value in offered.items() if name in known and name not in given})


def call(function: Callable[..., Any], key: str, *arguments: Any, expected: type = object) -> Any:
    """Call a bound part, and report a failure or a result of the wrong type as a mistake in the config's `key`."""
    name = getattr(getattr(function, "func", function), "__name__", "it")
    try:
        built = function(*arguments)
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"{key}: {name} cannot be built. {summarize(error)}") from error
    if not isinstance(built, expected):
        raise InputError(f"{key}: {name} gives a {type(built).__name__}, which is not a {expected.__name__}.")
    return built


def function_or_instance(part: Any, key: str, names: Names) -> Callable[..., Any]:
    """Return a loss or an augmentation as a callable: an instance if `part` names a class, and else the function."""
    bound = bind(part, key, names)
    built = call(bound, key) if inspect.isclass(bound.func) else bound
    if not callable(built):
        raise InputError(f"{key}: a {type(built).__name__} cannot be called.")
    return built


def find(name: str, key: str, names: Names) -> Callable[..., Any]:
    """Look up a short name, or import MODULE.NAME from a plugin, an installed package or the working folder."""
    if name in names:
        return names[name]
    _, *rest = name.split(".")
    if not rest:
        advice = f"{suggest(name, names)} Or give" if names else "Give"
        raise InputError(f"{key}: there is no '{name}'. {advice} a class as MODULE.NAME.")
    try:
        found = _import(name)
    except AttributeError as error:
        near = suggest(error.name, [n for n in dir(error.obj) if n[0] != "_"]) if error.name in rest else ""
        raise InputError(f"{key}: there is no {name}. {near[:300] or summarize(error)}") from error
    except Exception as error:  # importing may raise anything
        raise InputError(f"{key}: {name} cannot be imported. {summarize(error)}") from error
    if not callable(found):
        raise InputError(f"{key}: {name} is neither a class nor a function.")
    return found


def module_of(name: str) -> str | None:
    """Return the module that MODULE.NAME lies in, if it has Python source. Nothing is imported."""
    module = _full_name(name)
    while module != user_modules.top_level(module):
        module = module.rpartition(".")[0]
        if user_modules.find_source(module):
            return module
    return None


def _full_name(name: str) -> str:
    """Return the name under which MODULE.NAME is imported. The working folder is added to sys.path if it has that."""
    first, dot, rest = name.partition(".")
    if first in PLUGIN_FILES:
        return PLUGIN_FILES[first].__name__ + dot + rest
    user_modules.add_working_folder(first)
    return name


def _import(name: str) -> Any:
    """Return MODULE.NAME. A module that is already imported is used as it is, so a run's code cannot change midway."""
    module = module_of(name)
    if module is None or not (name.partition(".")[0] in PLUGIN_FILES or user_modules.is_users(module)):
        return pkgutil.resolve_name(name)
    imported = sys.modules.get(module) or user_modules.import_current(module)
    return reduce(getattr, _full_name(name).removeprefix(f"{module}.").split("."), imported)


def parameters(function: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """Return a function's keyword parameters, and whether it also takes **kwargs."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # written in C
        return {}, True
    named = {p.name: p for p in found if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    return named, any(p.kind is p.VAR_KEYWORD for p in found)


def _nested(value: Any, key: str) -> Any:
    if is_part(value):
        return bind(value, key) if value.get("_partial_") else call(bind(value, key), key)
    if isinstance(value, Mapping):
        return {name: _nested(item, f"{key}.{name}") for name, item in value.items()}
    return [_nested(item, key) for item in value] if isinstance(value, list) else value


def _convert(value: Any, parameter: inspect.Parameter, key: str) -> Any:
    """Convert a YAML list to the tuple or tensor that a parameter wants, and refuse text for a flag or a number."""
    kinds = set(re.findall(r"\w+", str(parameter.annotation))) - {"class", "typing", "Optional", "Union", "None"}
    if kinds == {"torch", "Tensor"} and isinstance(value, list | int | float):
        try:
            return torch.tensor(value, dtype=torch.float32)
        except (TypeError, ValueError):
            raise InputError(f"{key} must be numbers, not {value!r}.") from None
    numeric = isinstance(parameter.default, int | float) or kinds & {"bool", "int", "float"}
    if isinstance(value, str) and numeric and kinds <= {"bool", "int", "float", "torch", "Tensor", "inspect", "_empty"}:
        wanted = "true or false" if isinstance(parameter.default, bool) or "bool" in kinds else "a number"
        raise InputError(f"{key} must be {wanted}, not {value!r}.")
    return tuple(value) if isinstance(value, list) and isinstance(parameter.default, tuple) else value
