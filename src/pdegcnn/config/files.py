"""Finds a config and its bases, and resolves the paths that they state."""

import functools
import glob
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common.console import notice
from pdegcnn.common.files import check_version, write_text
from pdegcnn.common.plugins import is_module_name, plugin_path
from pdegcnn.common.resources import CONFIGS, shipped_names
from pdegcnn.config.merging import normalize
from pdegcnn.config.spec import FORMAT_VERSION, Config
from pdegcnn.config.yaml_files import dump_yaml, read_yaml
from pdegcnn.errors import InputError, suggest

MAX_BASES = 16
_OWN_CONFIGS = Path("configs")  # in the working folder
_HEADER = "# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.\n"


class ConfigFile(NamedTuple):
    path: Path
    values: dict[str, Any]  # its own, nested, and without `base`
    shipped: bool


def config_names() -> list[str]:
    """Return the names of the shipped configs, and of those in the working folder's configs/."""
    names = {*shipped_names(CONFIGS, ".yaml"), *shipped_names(_OWN_CONFIGS, ".yaml")}
    return sorted(name for name in names if not name.startswith("base/"))


def describe_config(name: str) -> str:
    """Return the first line of a config's opening comment, but for a command that runs it."""
    lines = _find(name, None, ()).read_text(encoding="utf-8-sig", errors="replace").splitlines()
    comments = [line.lstrip("# ") for line in itertools.takewhile(lambda line: line.startswith("#"), lines)]
    return next((line for line in comments if not line.startswith("pdegcnn ")), "")


def write_config(path: Path, config: Config) -> None:
    """Store a config with all its keys but `out`, so that its run's folder can be moved."""
    write_text(path, _HEADER + dump_yaml(config.as_dict() | {"out": None}))


def is_stored_config(path: Path) -> bool:
    """Return whether `write_config` wrote this file."""
    return path.is_file() and path.read_bytes().startswith(_HEADER.encode())


def read_with_bases(source: str | Path) -> list[ConfigFile]:
    """Return a config's bases in the order of merging, and then the config. A base that several share comes once."""
    files: dict[Path, ConfigFile] = {}

    def read(source: str | Path, chain: tuple[Path, ...]) -> None:
        found = _find(source, chain[-1] if chain else None, chain)
        path = found.resolve()
        if path in chain or len(chain) > MAX_BASES or len(files) > MAX_BASES:
            raise InputError(f"{found} is its own base, or has more than the limit of {MAX_BASES} bases.")
        if path in files:
            return
        values = read_yaml(found)
        check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, found)
        values.setdefault("name", found.stem if found.name == Path(source).name else str(source))
        bases = values.pop("base", None)
        for base in bases if isinstance(bases, list) else [bases]:
            if base is not None:
                read(str(base), (*chain, path))
        files[path] = ConfigFile(found, normalize(values), _is_shipped(path))

    read(source, ())
    return list(files.values())


def _find(source: str | Path, child: Path | None, chain: tuple[Path, ...]) -> Path:
    """Return the file of a config's name or path. `child` is the config that has it as its base."""
    given = (child.parent if child else Path()) / Path(source).expanduser()
    named = [_OWN_CONFIGS / f"{source}.yaml"]
    if child and child.is_relative_to(CONFIGS):  # a shipped config is the same in any working folder
        named = []
    if str(source) in shipped_names(CONFIGS, ".yaml"):
        named.append(CONFIGS / f"{source}.yaml")
    if child:
        named.append(Path(f"{given}.yaml"))
    # The working folder's configs/drive/cde6.yaml may start from the shipped drive/cde6.
    named.sort(key=lambda path: path.resolve() in chain)
    for path in (given, *named, given / "config.yaml"):
        if path.is_file():
            return path
    where = f"{child}: its base " if child else ""
    raise InputError(
        f"{where}'{source}' is neither a file nor a shipped config. {suggest(str(source), config_names())}"
    )


def _is_shipped(path: Path) -> bool:
    """Return whether a file is a shipped config, or an unchanged copy such as another checkout of pdegcnn has."""
    if path.is_relative_to(CONFIGS):
        return True
    if not path.is_relative_to(_OWN_CONFIGS.resolve()):
        return False
    original = CONFIGS / path.relative_to(_OWN_CONFIGS.resolve())
    return original.is_file() and original.read_bytes() == path.read_bytes()


def resolve_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return dotted keys with `plugins`, `weights` and `data.root` resolved against the folder of their file."""
    resolved = dict(values)
    if isinstance(values.get("plugins"), list):
        resolved["plugins"] = [_resolve_plugin(plugin, folder) for plugin in values["plugins"]]
    if "weights" in values:  # which may also be the name of bundled ones
        resolved["weights"] = resolve_path(values["weights"], folder, may_be_name=True)
    if "data.root" in values:
        resolved["data.root"] = resolve_path(values["data.root"], folder)
    return resolved


def resolve_path(value: Any, folder: Path, may_be_name: bool = False) -> Any:
    """Return a path or a pattern as relative to `folder`, unless only the working folder has it."""
    if not isinstance(value, str) or not value or "${" in value:
        return value
    beside, here = ((start / Path(value).expanduser()).resolve() for start in (folder, Path()))
    if _exists(beside):
        return _choose(value, beside, here if _exists(here) else None)
    return value if may_be_name or _exists(here) else str(beside)


def _resolve_plugin(plugin: Any, folder: Path) -> Any:
    if not is_module_name(plugin):
        return resolve_path(plugin, folder)
    beside = plugin_path(plugin, folder)
    return _choose(plugin, beside, plugin_path(plugin)) if beside else plugin


def _exists(path: Path) -> bool:
    return path.exists() or any(glob.iglob(str(path)))  # noqa: PTH207 (Path.glob takes no absolute pattern)


@functools.cache  # so that a sweep warns once
def _choose(value: str, beside: Path, here: Path | None) -> str:
    if here and here != beside:
        notice(f"Warning: {value} is taken as {beside}, beside the file that names it, and not as {here}.")
    return str(beside)
