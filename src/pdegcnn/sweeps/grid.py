"""From an experiment file or a command line to the list of a sweep's runs."""

import itertools
import math
import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdegcnn.common.files import check_version
from pdegcnn.common.resources import EXPERIMENTS, shipped_names
from pdegcnn.common.schema import flatten, show
from pdegcnn.config.files import config_names, resolve_paths
from pdegcnn.config.loading import Override, load_config, parse_overrides, parse_value, plain_data, split_override
from pdegcnn.config.spec import Config
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.errors import InputError, suggest

FORMAT_VERSION = 2  # which only adds keys to version 1
MAX_RUNS = 10_000
REPLICATE_KEYS = ("seed", "data.fold")  # the keys in which the runs of one row differ
_NOT_SEARCHED = ("seed", "test", "data.root", "data.seed", "data.test", "data.validation", "data.fold", "data.folds")
_NOT_IN_LABELS = ("seed", "name", "label", "plugins")
_KEYS = {"format_version": int, "description": str, "configs": list, "set": dict, "grid": dict}
_KEYS |= {"baseline": str, "seconds": float, "search": dict, "trials": dict}
_OWN_EXPERIMENTS = Path("experiments")  # in the working folder


@dataclass
class Experiment:
    """A sweep as it was asked for: every config, with `fixed` applied, at every combination of `grid`."""

    name: str
    configs: list[str]  # each perhaps followed by overrides of its own
    description: str = ""
    fixed: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    user_keys: set[str] = field(default_factory=set)  # the keys from the command line, which win over a config's own
    beside: Path | None = None  # the folder of the user's file, which the paths in it are relative to
    added: list[str] = field(default_factory=list)  # further configs, whose own overrides win over all
    baseline: str | None = None
    seconds: float | None = None  # of training, for each run
    search: dict[str, list[Any]] = field(default_factory=dict)  # what to choose for each row, on validation data
    trials: dict[str, Any] = field(default_factory=dict)  # further keys for the runs that choose it

    @property
    def folder(self) -> Path:
        return Path(self.fixed.get("out") or Path("runs", self.name)).expanduser().resolve()

    def override(self, key: str, values: list[Any]) -> None:
        """Fix `key` at one value, or make it an axis of several, whatever the experiment's file says of it."""
        self.user_keys.add(key)
        self.grid.pop(key, None)
        self.search.pop(key, None)
        if len(values) == 1:
            self.fixed[key] = values[0]
        else:
            self.grid[key] = values


@dataclass
class GridPoint:
    """One combination of a grid."""

    config: Config
    details: list[str]  # key=value for what sets it apart from the others, the seed aside

    @property
    def row(self) -> str:
        """The name that all its seeds and folds share."""
        return " ".join([self.config.name, *(each for each in self.details if not each.startswith("data.fold="))])

    @property
    def label(self) -> str:
        return " ".join([self.config.name, *self.details, f"seed={self.config.seed}"])


def shipped_experiments() -> list[str]:
    return [name for name in shipped_names(EXPERIMENTS, ".yaml") if "/" not in name]


def shipped_experiment(name: str) -> Experiment:
    return read_experiment(str(EXPERIMENTS / f"{name}.yaml"))


def experiment_names() -> list[str]:
    """Return the names of the shipped experiments, and of the readable ones in the working folder's experiments/."""
    names = set(shipped_experiments())
    for path in _OWN_EXPERIMENTS.glob("*.yaml"):
        with suppress(InputError):
            if _read_file(path):
                names.add(path.stem)
    return sorted(names)


def find_experiment(source: str) -> Experiment | None:
    """Return the experiment of this name or file, if there is one. The working folder's come before the shipped."""
    paths = [_OWN_EXPERIMENTS / f"{source}.yaml"]
    paths.append(EXPERIMENTS / f"{source}.yaml" if source in shipped_experiments() else Path(source).expanduser())
    return next(filter(None, (_read_file(path) for path in paths if path.is_file())), None)


def read_experiment(source: str) -> Experiment:
    """Return the experiment of this name or file, or else one of the configs that `source` lists with commas."""
    return find_experiment(source) or experiment_of([source] if Path(source).is_file() else source.split(","))


def experiment_of(configs: list[str]) -> Experiment:
    """Return an experiment of these configs, which are names or files."""
    if not configs:
        raise InputError("A sweep needs at least one config.")
    for name in configs:
        if name not in config_names() and not Path(name).expanduser().exists():
            known = experiment_names() + config_names()
            raise InputError(f"'{name}' is not a file, an experiment or a config. {suggest(name, known)}")
    return Experiment("+".join(Path(name).stem for name in configs), [shlex.quote(name) for name in configs])


def _read_file(path: Path) -> Experiment | None:
    """Return the experiment in a YAML file, or None if the file holds something else, such as a config."""
    values = read_yaml(path)
    if "configs" not in values:
        return None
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
    beside = None if path.resolve().parent == EXPERIMENTS else path.parent
    if beside:
        fixed, trials = resolve_paths(fixed, beside), resolve_paths(trials, beside)
        search = {key: [resolve_paths({key: each}, beside)[key] for each in search[key]] for key in search}
    return Experiment(
        path.stem,
        [str(config) for config in values["configs"]],
        values.get("description", ""),
        fixed,
        grid,
        beside=beside,
        baseline=values.get("baseline"),
        seconds=values.get("seconds"),
        search=search,
        trials=trials,
    )


def apply_overrides(experiment: Experiment, overrides: Iterable[Override]) -> None:
    """Apply overrides in order. "key=a,b,c" is an axis, but not for commas within brackets, quotes or a folder's path.

    In a dict a list is one value, except for the seed and the fold, which cannot be lists.
    """
    for override in overrides:
        if isinstance(override, str):
            key, text = split_override(override)
            whole = key == "out" or (key == "data.root" and Path(text).exists())
            experiment.override(key, [parse_value(key, part) for part in ([text] if whole else _split(text))])
        else:
            for key, value in parse_overrides([override]).items():
                experiment.override(
                    key, _axis(key, value) if key in REPLICATE_KEYS and isinstance(value, list) else [value]
                )


def apply_options(
    experiment: Experiment,
    grid: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    seconds: float | None = None,
    search: Mapping[str, Any] | Iterable[str] | None = None,
) -> None:
    """Apply a sweep's options over those of the experiment's file. `search` is a dict, or "key=a,b" strings."""
    for key, values in flatten(plain_data(grid or {})).items():
        experiment.override(key, _axis(key, values))
    experiment.baseline = baseline or experiment.baseline
    experiment.seconds = experiment.seconds if seconds is None else float(seconds)
    if isinstance(search, Mapping):
        experiment.search |= {key: _axis(key, values) for key, values in flatten(plain_data(search)).items()}
    else:
        for key, text in map(split_override, [search] if isinstance(search, str) else search or ()):
            experiment.search[key] = [parse_value(key, part) for part in _split(text)]
    if experiment.seconds is not None and not 0 < experiment.seconds < math.inf:
        raise InputError(f"A sweep's seconds must be above 0, not {experiment.seconds}.")
    for key in experiment.search:
        if key in experiment.grid:
            raise InputError(f"{key} cannot be both an axis of the grid and searched for.")
        if key in _NOT_SEARCHED:
            raise InputError(f"{key} cannot be searched for, since it changes what is scored and not the network.")


def _axis(key: str, values: Any) -> list[Any]:
    if not isinstance(values, list) or not values:
        raise InputError(f"{key} must be a list of at least one value, not {values!r}.")
    return values


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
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


def expand(experiment: Experiment) -> list[GridPoint]:
    """Return every distinct combination, seed by seed, so that a sweep that is cut short has some of every row."""
    axes = dict(sorted(experiment.grid.items(), key=lambda axis: axis[0] != "seed"))
    entries = [*experiment.configs, *experiment.added]
    count = len(entries) * math.prod(map(len, axes.values()))
    if count > MAX_RUNS:
        raise InputError(f"The grid has {count:,} runs, above the limit of {MAX_RUNS:,}.")
    points: dict[str, GridPoint] = {}
    for values, entry in itertools.product(itertools.product(*axes.values()), entries):
        point = _point(experiment, entry, dict(zip(axes, values, strict=True)))
        points.setdefault(point.config.fingerprint(), point)
    return list(points.values())


def _point(experiment: Experiment, entry: str, on_axes: dict[str, Any]) -> GridPoint:
    """Load an entry of `configs` or `added` with the experiment's fixed keys and these values of its axes."""
    try:
        source, *arguments = shlex.split(entry)
    except ValueError as error:
        raise InputError(f"The config {entry!r} of {experiment.name} cannot be read: {error}.") from None
    own, is_added = parse_overrides(arguments), entry in experiment.added
    if not is_added:
        own = {key: value for key, value in own.items() if key not in experiment.user_keys}
    varied = on_axes | own
    details = [f"{key}={show(value)}" for key, value in varied.items() if key not in _NOT_IN_LABELS]
    if experiment.beside:
        user_keys = (
            {*experiment.user_keys, *own} if is_added else experiment.user_keys
        )  # relative to the working folder
        varied |= resolve_paths(
            {key: value for key, value in varied.items() if key not in user_keys}, experiment.beside
        )
        if (experiment.beside / source).is_file():
            source = str(experiment.beside / source)
    return GridPoint(load_config(source, experiment.fixed | varied | {"out": None}), details)
