"""The parts that a config names: a short name, or `{_target_: NAME, ARGUMENT: VALUE, ...}` as in Hydra."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from pathlib import Path
from typing import Any

import torch

from pdegcnn.errors import InputError, suggest, summarize

Names = Mapping[str, Callable[..., Any]]

PLUGIN_FILES: dict[str, Any] = {}  # the modules of the latest config's or command's plugins, by their files' stems
_IMPORTABLE = str(Path(__file__).with_name("importable"))
_KEPT_FOLDERS: set[str] = set()  # the working folder, if it is on sys.path for our sake


def is_part(value: Any) -> bool:
    return isinstance(value, Mapping) and isinstance(value.get("_target_"), str)


def listed(parts: Any) -> list[Any]:
    """A list; one part; or parts by name, which a later file or override can change or set to null one by one."""
    if isinstance(parts, dict) and "_target_" not in parts:
        return [part for part in parts.values() if part is not None]
    return parts if isinstance(parts, list) else [] if parts is None else [parts]


def targets(value: Any) -> Iterator[str]:
    """Every name in a part, those in its arguments included."""
    if is_part(value):
        yield value["_target_"]
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from targets(item)


def bind(part: Any, key: str, names: Names | None = None) -> partial:
    """What `part` names, with its arguments checked and filled in. Parts among the arguments are built."""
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
    """Fill in those of `offered` that the function has a parameter for, and no value yet."""
    known, given = parameters(function)[0], getattr(function, "keywords", {})
    return partial(function, **{name: value for name, value in offered.items() if name in known and name not in given})


def call(function: Callable[..., Any], key: str, *arguments: Any, expected: type = object) -> Any:
    name = getattr(getattr(function, "func", function), "__name__", "it")
    try:
        built = function(*arguments)
    except Exception as error:  # somebody else's code may raise anything
        raise InputError(f"{key}: {name} cannot be built. {summarize(error)}") from error
    if not isinstance(built, expected):
        raise InputError(f"{key}: {name} gives a {type(built).__name__}, which is not a {expected.__name__}.")
    return built


def function_or_instance(part: Any, key: str, names: Names) -> Callable[..., Any]:
    """For a loss or an augmentation, which may be a function as well as a class."""
    bound = bind(part, key, names)
    built = call(bound, key) if inspect.isclass(bound.func) else bound
    if not callable(built):
        raise InputError(f"{key}: a {type(built).__name__} cannot be called.")
    return built


def find(name: str, key: str, names: Names) -> Callable[..., Any]:
    """By its short name, or as MODULE.NAME from a plugin file, an installed package or the working folder."""
    if name in names:
        return names[name]
    first, *rest = name.split(".")
    if not rest:
        short = f" {suggest(name, names)} Or" if names else ""
        raise InputError(f"{key}: there is no '{name}'.{short} {'g' if names else 'G'}ive a class as MODULE.NAME.")
    try:
        found = reduce(getattr, rest, plugin) if (plugin := PLUGIN_FILES.get(first)) else _imported(name)
    except AttributeError as error:
        near = suggest(error.name, [n for n in dir(error.obj) if n[0] != "_"]) if error.name in rest else ""
        raise InputError(f"{key}: there is no {name}. {near[:300] or summarize(error)}") from error
    except Exception as error:  # importing may raise anything
        raise InputError(f"{key}: {name} cannot be imported. {summarize(error)}") from error
    if not callable(found):
        raise InputError(f"{key}: {name} is neither a class nor a function.")
    return found


def module_name(plugin: Path) -> str:
    """A name for a plugin file's module, under which a process that this one spawns can import it."""
    if _IMPORTABLE not in sys.path:
        sys.path.append(_IMPORTABLE)
    return f"pdegcnn_plugin_files.{bytes(plugin).hex()}"


def _imported(name: str) -> Any:
    """If it comes from the working folder, that stays last on sys.path, where spawned workers will look for it."""
    here = str(Path.cwd())
    for former in _KEPT_FOLDERS - {here}:  # whose mine.py would hide this folder's
        _KEPT_FOLDERS.remove(former)
        sys.path[:] = [entry for entry in sys.path if entry != former]
    if here in sys.path:
        return pkgutil.resolve_name(name)
    sys.path.append(here)
    try:
        return pkgutil.resolve_name(name)
    finally:
        module = sys.modules.get(name.partition(".")[0])
        places = getattr(module, "__path__", None) or [getattr(module, "__file__", None) or ""]
        if any(str(Path(place).parent) == here for place in places):
            _KEPT_FOLDERS.add(here)
        else:
            sys.path.remove(here)


def parameters(function: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """Those that can be given by name, and whether any other name is taken too."""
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
    """YAML has no tuples or tensors. Text in place of a flag or a number would often pass unnoticed."""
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
