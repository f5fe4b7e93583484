"""The runs that a source stands for: one, those in a sweep's folder, or those that a pattern matches."""

import glob
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common.console import notice
from pdegcnn.common.schema import show
from pdegcnn.config.spec import result_settings
from pdegcnn.config.yaml_files import read_yaml
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError
from pdegcnn.models.weights import FILE_NAME, TrainedModel, load_trained

Source = str | Path | Sequence[str | Path]
_REPEATS = ("seed", "data.fold")  # the keys in which the runs of one network differ


class LoadedRun(NamedTuple):
    source: str
    trained: TrainedModel

    @property
    def folder(self) -> Path:
        """The run's folder. For bundled weights it does not exist."""
        return _folder(self.source)

    @property
    def config(self) -> dict[str, Any]:
        return _config(self.source)


def load_runs(source: Source, plugins: Iterable[str | Path] = ()) -> list[LoadedRun]:
    """Load the runs to average. A sweep of several networks is refused, since their mean is seldom what is meant."""
    sources, plugins = find_runs(source), list(plugins)
    is_folder = isinstance(source, str | Path) and _folder(source).is_dir()
    networks = by_network(sources) if is_folder else {}
    if len(networks) > 1:
        patterns = [f"{label}: '{_pattern(members[0])}'" for label, members in networks.items()]
        advice = f"Name one's runs by its pattern, or average all with '{source}/*':"
        heading = f"{source} holds {len(networks)} networks. {advice}"
        raise InputError("\n  ".join([heading, *patterns]))
    return [LoadedRun(each, load_trained(each, plugins)) for each in sources]


def find_runs(source: Source) -> list[str]:
    """List the finished runs that a source names. The trials of a sweep's search are not among them."""
    if not isinstance(source, str | Path):
        if not source:
            raise InputError("The list of runs is empty.")
        return [found for each in source for found in find_runs(each)]
    path = Path(source).expanduser()
    if path.is_dir() and not (path / FILE_NAME).exists():
        candidates = sorted(path.iterdir())
    elif not path.exists() and re.search(r"[*?[]", str(source)):
        candidates = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207 (Path.glob takes no absolute pattern)
        if not any(map(_has_weights, candidates)):
            raise InputError(f"No finished run or weights file matches {source}.")
    else:
        return [str(source)]
    found = [each for each in candidates if _has_weights(each) and (each.is_dir() or not path.is_dir())]
    unfinished = [each.name for each in candidates if (each / "config.yaml").is_file() and each not in found]
    if found and unfinished:
        notice(f"Left out, since not finished: {list_in_words(unfinished)}.")
    return list(map(str, found)) or [str(source)]


def by_network(sources: Sequence[str]) -> dict[str, list[str]]:
    """Group the runs that differ by seed and fold alone, under their config's name and the keys that vary."""
    if len(sources) == 1:
        return {_config(sources[0]).get("name", sources[0]): list(sources)}
    groups = defaultdict(list)
    for source in sources:
        keys = result_settings(_config(source) or {"name": source})
        groups[json.dumps({k: v for k, v in keys.items() if k not in _REPEATS}, sort_keys=True)].append(source)
    settings = [json.loads(text) for text in groups]

    def label(own: dict[str, Any]) -> str:
        same_name = [other for other in settings if other["name"] == own["name"]]
        varying = sorted({k for other in same_name for k in own | other if other.get(k) != own.get(k)})
        return " ".join([own["name"], *(f"{key}={show(own.get(key))}" for key in varying)])

    return dict(zip(map(label, settings), groups.values(), strict=True))


def _has_weights(path: Path) -> bool:
    return (path / FILE_NAME).is_file() or (path.suffix == ".safetensors" and path.is_file())


def _folder(source: str | Path) -> Path:
    path = Path(source).expanduser()
    return path.parent if path.name == FILE_NAME else path


def _config(source: str) -> dict[str, Any]:
    path = _folder(source) / "config.yaml"
    return read_yaml(path) if path.is_file() else {}


def _pattern(source: str) -> str:
    return re.sub(r"(?<=fold=)\d+|(?<=_seed=)\d+_\w+$", "*", glob.escape(source))
