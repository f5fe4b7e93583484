"""From a config's name or file, and dotted overrides, to a checked Config."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from pdegcnn.common.facts import Facts
from pdegcnn.common.files import check_version
from pdegcnn.common.plugins import load_files
from pdegcnn.common.resources import CONFIGS, shipped_names
from pdegcnn.common.schema import parse, show
from pdegcnn.config.merging import overlay
from pdegcnn.config.spec import CLASS_KINDS, FORMAT_VERSION, Config
from pdegcnn.config.yaml_files import parse_yaml, read_yaml
from pdegcnn.errors import InputError, suggest
from pdegcnn.models.body import leaves_nothing
from pdegcnn.models.networks import build_network

MAX_BASES, MAX_INTERPOLATIONS = 16, 16
# Taken as typed, since a path may hold brackets, '#' or only digits.
_DATA_TEXTS = ("data.root", "data.images", "data.labels", "data.fov", "data.lists", "data.encoding")
TEXT_KEYS = ("out", "name", "weights", *_DATA_TEXTS, "wandb.project", "wandb.entity", "wandb.group")


def build_model(config: str | Path, *overrides: str) -> nn.Module:
    """A freshly initialised network that maps images in [0, 1] to logits.

    For example, `build_model("drive/cde6")` or `build_model("drive/cde6", "model.depth=8")`.
    """
    loaded = load_config(config, parse_overrides(overrides))
    load_files(loaded.plugins)
    if loaded.task or loaded.model.dense != (loaded.task_name == "segmentation"):
        from pdegcnn.tasks.registry import find_task  # which imports Lightning

        find_task(loaded.task_name).adapt_model(loaded.model, Facts())
    return build_network(loaded.model)


def config_names() -> list[str]:
    return [name for name in shipped_names(CONFIGS, ".yaml") if not name.startswith("base/")]


def describe_config(name: str) -> str:
    """A shipped config opens with its command, and then a line that says what it is."""
    return (CONFIGS / f"{name}.yaml").read_text(encoding="utf-8").splitlines()[1].removeprefix("# ")


def split_override(argument: str) -> tuple[str, str]:
    """key=value, or --key=value as a W&B sweep agent writes it."""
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


def parse_overrides(arguments: Iterable[str]) -> dict[str, Any]:
    return {key: parse_value(key, text) for key, text in map(split_override, arguments)}


def load_config(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    shipped: list[dict[str, Any]] = []
    values = overlay(_read(source, Path(), (), shipped), overrides or {})
    if shipped and values.get("task") and values["task"] != _checked(shipped[-1], source).task_name:
        for key in ("loss", "scores"):  # those of a shipped config are for its own task
            if key not in (overrides or {}) and values.get(key) == shipped[-1].get(key):
                values[key] = None
    return _checked(values, source)


def changed(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _checked(overlay(config.as_dict(), overrides), config.name)


def _checked(values: dict[str, Any], source: str | Path) -> Config:
    if json.dumps(values, default=str).count("${") > MAX_INTERPOLATIONS:
        raise InputError(f"{source} has more than the limit of {MAX_INTERPOLATIONS} interpolations.")
    try:
        config = parse(Config, values)
        _check(config)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    config.data.dimensions = config.model.dimensions
    if config.model.padded is None and not config.data.module and leaves_nothing(config.model, config.data.image_size):
        config.model.padded = True
    config.plugins = [_absolute(path) for path in config.plugins]
    config.data = config.data.anchored()
    config.out = config.out and _absolute(config.out)
    if config.weights and Path(config.weights).expanduser().exists():  # or else it is the name of bundled ones
        config.weights = _absolute(config.weights)
    config.format_version = FORMAT_VERSION
    return config


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _read(source: str | Path, beside: Path, chain: tuple[Path, ...], recipes: list[dict[str, Any]]) -> dict[str, Any]:
    """Read a config on top of its bases. Each shipped one among them is added to `recipes`, the innermost first."""
    given = beside / Path(source).expanduser()
    shipped = str(source) in shipped_names(CONFIGS, ".yaml")
    if given.is_file():
        path = given
    elif shipped:
        path = CONFIGS / f"{source}.yaml"
    elif (given / "config.yaml").is_file():
        path = given / "config.yaml"
    else:
        where = f"{chain[-1]}: its base " if chain else ""
        raise InputError(
            f"{where}'{source}' is neither a file nor a shipped config. {suggest(str(source), config_names())}"
        )
    if path.resolve() in chain or len(chain) > MAX_BASES:
        raise InputError(f"{path} is its own base, or has more than the limit of {MAX_BASES} bases.")

    values = read_yaml(path)
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    values.setdefault("name", path.stem if path == given else str(source))
    base = values.pop("base", None)
    inherited = {} if base is None else _read(str(base), path.parent, (*chain, path.resolve()), recipes)
    merged = overlay(inherited, values)
    if path.is_relative_to(CONFIGS):
        recipes.append(merged)
    return merged


def _check(config: Config) -> None:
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
    if config.steps and (clashes := {"max_steps", "limit_train_batches"} & config.trainer.keys()):
        raise InputError(f"steps and trainer.{min(clashes)} both say how long to train. Set one of them.")
    epochs = config.trainer["max_epochs"]
    if type(epochs) is not int or epochs < 1:
        raise InputError(f"trainer.max_epochs must be a whole number of at least 1, not {epochs!r}.")
