"""From an experiment file or a command line to the list of a sweep's runs."""

import itertools
import math
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdegcnn.common.files import check_version
from pdegcnn.common.resources import EXPERIMENTS, shipped_names
from pdegcnn.common.schema import flatten, show
from pdegcnn.config.loading import config_names, load_config, parse_overrides, parse_value, split_override
from pdegcnn.config.spec import Config
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.errors import InputError, suggest

FORMAT_VERSION = 2  # which only adds keys to version 1
MAX_RUNS = 10_000
_NOT_SEARCHED = ("seed", "test", "data.root", "data.seed", "data.test", "data.validation", "data.fold", "data.folds")
_KEYS = {"format_version": int, "description": str, "configs": list, "set": dict, "grid": dict}
_KEYS |= {"baseline": str, "seconds": float, "search": dict, "trials": dict}


@dataclass
class Experiment:
    """Every config, with `fixed` applied, at every combination of `grid`."""

    name: str
    configs: list[str]  # each perhaps followed by overrides of its own
    description: str = ""
    fixed: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    typed: set[str] = field(default_factory=set)  # the keys from the command line, which win over a config's own
    beside: Path = Path()
    added: list[str] = field(default_factory=list)  # further configs, whose own overrides win over all
    baseline: str | None = None
    seconds: float | None = None  # of training, for each run
    search: dict[str, list[Any]] = field(default_factory=dict)  # what to choose for each row, on validation data
    trials: dict[str, Any] = field(default_factory=dict)  # further keys for the runs that choose it

    @property
    def folder(self) -> Path:
        return Path(self.fixed.get("out") or Path("runs", self.name)).expanduser().resolve()


@dataclass
class Point:
    config: Config
    details: list[str]  # key=value for what sets it apart from the others, the seed aside

    @property
    def row(self) -> str:
        """What all its seeds and folds are called."""
        return " ".join([self.config.name, *(each for each in self.details if not each.startswith("data.fold="))])

    @property
    def label(self) -> str:
        return " ".join([self.config.name, *self.details, f"seed={self.config.seed}"])


def experiment_names() -> list[str]:
    return [name for name in shipped_names(EXPERIMENTS, ".yaml") if "/" not in name]


def read_experiment(source: str) -> Experiment:
    """An experiment's name or file, or else configs separated by commas."""
    path = EXPERIMENTS / f"{source}.yaml" if source in experiment_names() else Path(source)
    values = read_yaml(path) if path.is_file() else {}
    if "configs" not in values:
        names = [source] if path.is_file() else source.split(",")
        for name in names:
            if name not in config_names() and not Path(name).exists():
                known = experiment_names() + config_names()
                raise InputError(
                    f"'{name}' is not a file, a shipped experiment or a shipped config. {suggest(name, known)}"
                )
        return Experiment("+".join(Path(name).stem for name in names), [shlex.quote(name) for name in names])

    for key, value in values.items():
        if key not in _KEYS:
            raise InputError(f"{path}: there is no key '{key}'. {suggest(key, _KEYS)}")
        if not isinstance(float(value) if key == "seconds" and type(value) is int else value, _KEYS[key]):
            raise InputError(f"{path}: {key} must be of type {_KEYS[key].__name__}, not {value!r}.")
    check_version(values.get("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    fixed, grid, search, trials = (flatten(values.get(key, {})) for key in ("set", "grid", "search", "trials"))
    for key, choices in (("configs", values["configs"]), *grid.items(), *search.items()):
        if not isinstance(choices, list) or not choices:
            raise InputError(f"{path}: {key} must be a list of at least one value, not {choices!r}.")
    configs = [str(config) for config in values["configs"]]
    terms: dict[str, Any] = {key: values.get(key) for key in ("baseline", "seconds")}
    terms |= {"search": search, "trials": trials}
    return Experiment(path.stem, configs, values.get("description", ""), fixed, grid, beside=path.parent, **terms)


def apply_overrides(experiment: Experiment, arguments: list[str]) -> None:
    """key=a,b,c is an axis of the grid. Commas within brackets or quotes, or in the path of a folder, are not."""
    for key, text in map(split_override, arguments):
        whole = key == "out" or (key == "data.root" and Path(text).exists())
        values = [parse_value(key, part) for part in ([text] if whole else _split(text))]
        experiment.typed.add(key)
        experiment.grid.pop(key, None)
        experiment.search.pop(key, None)
        if len(values) == 1:
            experiment.fixed[key] = values[0]
        else:
            experiment.grid[key] = values


def apply_options(experiment: Experiment, baseline: str | None, seconds: float | None, search: list[str]) -> None:
    experiment.baseline = baseline or experiment.baseline
    experiment.seconds = experiment.seconds if seconds is None else seconds
    for key, text in map(split_override, search):
        experiment.search[key] = [parse_value(key, part) for part in _split(text)]
    if experiment.seconds is not None and not 0 < experiment.seconds < math.inf:
        raise InputError(f"A sweep's seconds must be above 0, not {experiment.seconds}.")
    for key in experiment.search:
        if key in experiment.grid:
            raise InputError(f"{key} cannot be both an axis of the grid and searched for.")
        if key in _NOT_SEARCHED:
            raise InputError(f"{key} cannot be searched for, since it changes what is scored and not the network.")


def _split(text: str) -> list[str]:
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character in "'\"" and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "[{") - (character in "]}")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def expand(experiment: Experiment) -> list[Point]:
    """Seed by seed, so that a sweep that is cut short has some of every row. Identical runs are listed once."""
    axes = dict(sorted(experiment.grid.items(), key=lambda axis: axis[0] != "seed"))
    if (
        count := len(entries := [*experiment.configs, *experiment.added]) * math.prod(map(len, axes.values()))
    ) > MAX_RUNS:
        raise InputError(f"The grid has {count:,} runs, above the limit of {MAX_RUNS:,}.")
    points: dict[str, Point] = {}
    for values, entry in itertools.product(itertools.product(*axes.values()), entries):
        try:
            source, *arguments = shlex.split(entry)
        except ValueError as error:
            raise InputError(f"The config {entry!r} of {experiment.name} cannot be read: {error}.") from None
        overruled = () if entry in experiment.added else experiment.typed
        own = {key: value for key, value in parse_overrides(arguments).items() if key not in overruled}
        varied = dict(zip(axes, values, strict=True)) | own
        nearby = experiment.beside / source
        config = load_config(nearby if nearby.is_file() else source, experiment.fixed | varied | {"out": None})
        details = [f"{key}={show(value)}" for key, value in varied.items() if key not in ("seed", "name", "plugins")]
        points.setdefault(config.fingerprint(), Point(config, details))
    return list(points.values())
