"""Turns a config's name or file, and dotted overrides, into a checked Config."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.common.parts import listed
from pdegcnn.common.plugins import is_module_name, plugin_path
from pdegcnn.common.schema import flatten, parse, show
from pdegcnn.config.code import load_code
from pdegcnn.config.files import ConfigFile, is_stored_config, read_with_bases, resolve_path, resolve_paths
from pdegcnn.config.merging import merge, normalize, overlay
from pdegcnn.config.spec import CLASS_KINDS, FORMAT_VERSION, Config
from pdegcnn.config.yaml_files import parse_yaml
from pdegcnn.errors import InputError
from pdegcnn.models.body import needs_padding
from pdegcnn.models.networks import build_network

MAX_INTERPOLATIONS = 16
# Taken as typed, since a path may hold brackets, '#' or only digits.
_DATA_TEXTS = ("data.root", "data.images", "data.labels", "data.fov", "data.lists", "data.encoding")
TEXT_KEYS = ("out", "name", "label", "weights", *_DATA_TEXTS, "wandb.project", "wandb.entity", "wandb.group")

Override = str | Mapping[str, Any]  # "key=value" as on the command line, or a dict


def build_model(config: str | Path, *overrides: Override) -> nn.Module:
    """Return a freshly initialised network that maps images in [0, 1] to logits.

    For example, `build_model("drive/cde6")` or `build_model("drive/cde6", "model.depth=8")`.
    """
    loaded = load_config(config, parse_overrides(overrides))
    load_code(loaded)
    if loaded.task or loaded.model.dense != (loaded.task_name == "segmentation"):
        from pdegcnn.tasks.registry import find_task  # which imports Lightning

        find_task(loaded.task_name).adapt_model(loaded.model, DatasetFacts())
    return build_network(loaded.model)


def split_override(argument: str) -> tuple[str, str]:
    """Split key=value, or --key=value as a W&B sweep agent writes it."""
    key, equals, text = argument.removeprefix("--").partition("=")
    if not equals or not all(key.split(".")):
        raise InputError(f"'{argument}' is not of the form key=value, such as model.depth=8.")
    return key, text


def parse_value(key: str, text: str) -> Any:
    if text == "None":  # as Python, and so a W&B agent, spells it
        return None
    if key == "data.groups" and not text.isdigit() and text not in ("", "null"):  # a pattern, such as [a-z]+
        return text
    return text if key in TEXT_KEYS and text not in ("", "null") else parse_yaml(text, f"{key}={text}")


def parse_overrides(arguments: Iterable[Override]) -> dict[str, Any]:
    """Return dotted keys and their values, given "key=value" strings and dicts. A later one wins."""
    overrides: dict[str, Any] = {}
    for argument in arguments:
        if isinstance(argument, Mapping):
            overrides |= flatten(plain_data(argument))
        elif isinstance(argument, str):
            key, text = split_override(argument)
            overrides[key] = parse_value(key, text)
        else:
            raise InputError(f"An override must be a string such as 'model.depth=8', or a dict, not {argument!r}.")
    return overrides


def plain_data(value: Any) -> Any:
    """Return `value` as YAML would give it: paths become strings, and tuples, ranges and arrays become lists."""
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_data(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def load_config(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Return the config of this name or file, merged with its bases and then with the dotted `overrides`."""
    files = read_with_bases(source)
    values: dict[str, Any] = {}
    shipped: dict[str, Any] = {}
    for file in files:
        if file.shipped:
            values, shipped = overlay(values, file.values), overlay(shipped, file.values)
        elif is_stored_config(file.path) or "set_keys" in file.values:  # it lists the keys that were set
            values = overlay(values, _with_paths(file))
        else:
            values = _set(values, _with_paths(file))
    values = _set(values, overrides or {})
    _resolve_folders(values, files, overrides or {})

    config = _checked(values, source)
    if shipped and config.task and config.task != _checked(shipped, source).task_name:
        # A shipped config's loss and scores are for its own task.
        config.loss = config.loss if config.is_set("loss") else None
        config.scores = config.scores if config.is_set("scores") else None
    return config


def changed(config: Config, overrides: Mapping[str, Any]) -> Config:
    """Return a copy of a config with these dotted overrides."""
    return _checked(_set(config.as_dict(), overrides), config.name)


def _set(values: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the user's keys into `values`, and add them to its `set_keys`."""
    keys = {*map(str, listed(values.get("set_keys"))), *flatten(normalize(changes))}
    return overlay(values, changes) | {"set_keys": sorted(keys - {"name", "out"})}


def _with_paths(file: ConfigFile) -> dict[str, Any]:
    flat = flatten(file.values)
    resolved = resolve_paths(flat, file.path.parent)
    return merge(file.values, {key: value for key, value in resolved.items() if value is not flat[key]})


def _resolve_folders(values: dict[str, Any], files: list[ConfigFile], overrides: Mapping[str, Any]) -> None:
    """Resolve data.images, data.labels and data.fov against their files, unless they are relative to a data.root."""
    data = values.get("data")
    if not isinstance(data, dict) or data.get("root") or not (data.get("images") and data.get("labels")):
        return
    for name in ("images", "labels", "fov"):
        stating = [file for file in files if f"data.{name}" in flatten(file.values)]
        if stating and f"data.{name}" not in flatten(normalize(overrides)):
            data[name] = resolve_path(data[name], stating[-1].path.parent, may_be_name=True)


def _checked(values: dict[str, Any], source: str | Path) -> Config:
    """Return merged values as a checked Config, with absolute paths and the keys that follow from others."""
    if json.dumps(values, default=str).count("${") > MAX_INTERPOLATIONS:
        raise InputError(f"{source} has more than the limit of {MAX_INTERPOLATIONS} interpolations.")
    try:
        config = parse(Config, values)
        _check(config)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    config.data.dimensions = config.model.dimensions
    if config.model.padded is None and not config.data.module and needs_padding(config.model, config.data.image_size):
        config.model.padded = True
    config.plugins = [_absolute_plugin(plugin) for plugin in config.plugins]
    config.data = config.data.anchored()
    config.out = config.out and _absolute(config.out)
    if config.weights and Path(config.weights).expanduser().exists():  # or else it is the name of bundled ones
        config.weights = _absolute(config.weights)
    config.format_version = FORMAT_VERSION
    return config


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _absolute_plugin(plugin: str) -> str:
    """Return a plugin's absolute path. The name of a module that is not in the working folder stays as it is."""
    path = plugin_path(plugin)
    if path:
        return str(path)
    return plugin if is_module_name(plugin) else _absolute(plugin)


def _check(config: Config) -> None:
    """Refuse keys that contradict each other."""
    if config.task is None and config.data.module is None:
        if config.data.kind == "cases":
            raise InputError("data.kind=cases needs a task that reads its targets, such as task=restoration.")
        if (config.data.kind in CLASS_KINDS) != (config.task_name == "classification"):
            raise InputError(
                f"data.kind={config.data.kind} is not for {config.task_name}, "
                f"which model.architecture={show(config.model.architecture)} is for."
            )
    if config.data.dimensions > config.model.dimensions:
        raise InputError("data.dimensions follows model.dimensions, which is 2. For volumes, start from volume/cde6.")
    if (
        config.model.dimensions == 3
        and config.data.module is None
        and config.data.kind not in ("masks", "classes", "cases")
    ):
        raise InputError(f"data.kind={config.data.kind} has images, but model.dimensions is 3.")
    if config.model.input_contrast and not config.model.input_highpass:
        raise InputError("model.input_contrast needs model.input_highpass above 0. Set both to 0 for plain pixels.")
    clashes = {"max_steps", "limit_train_batches"} & config.trainer.keys()
    if config.steps and clashes:
        raise InputError(f"steps and trainer.{min(clashes)} both say how long to train. Set one of them.")
    epochs = config.trainer["max_epochs"]
    if type(epochs) is not int or epochs < 1:
        raise InputError(f"trainer.max_epochs must be a whole number of at least 1, not {epochs!r}.")
