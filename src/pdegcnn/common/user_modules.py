"""The user's own Python modules: where they are, what they import, and importing them again after an edit."""

import ast
import functools
import importlib
import importlib.util
import os
import sys
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from pdegcnn.common.registry import REGISTRIES
from pdegcnn.common.source_digest import source_digest

_ALIASES = "pdegcnn_plugin_files"
_LIBRARIES = {"pdegcnn", "torch", "lightning", "numpy", "__main__"}  # never the user's code, wherever they lie
_STARTED = time.time()

_added_folders: set[Path] = set()  # every folder that was ever put on sys.path here
_working_folders: set[Path] = set()  # those among them that were added as the working folder
_imported_from: weakref.WeakKeyDictionary[ModuleType, dict[Path, bytes]] = weakref.WeakKeyDictionary()
_first_seen: dict[str, tuple[ModuleSpec, bytes]] = {}  # of the modules that a notebook's own code uses


class Source(NamedTuple):
    path: Path
    name: str  # the path from its top-level package on, such as lab/layers.py
    content: bytes


# Finding modules.


def add_folder(folder: Path) -> None:
    """Put a folder last on sys.path, where it hides nothing that is installed. Spawned workers inherit that path."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
        _added_folders.add(folder)
    _working_folders.discard(folder)


def add_working_folder(module: str) -> None:
    """Put the working folder on sys.path if only it has this top-level module. An earlier one is taken off."""
    here = Path.cwd()
    _remove(_working_folders - {here})
    is_here = module.isidentifier() and (Path(module).is_dir() or Path(f"{module}.py").is_file())
    if locate(module) is None and is_here:
        add_folder(here)
        _working_folders.add(here)


def remove_folders(keep: Iterable[Path]) -> None:
    """Undo `add_folder`, so that an earlier config's mine.py does not hide the next one's."""
    _remove(_added_folders - _working_folders - set(keep))


def _remove(folders: set[Path]) -> None:
    names = set(map(str, folders))
    sys.path[:] = [entry for entry in sys.path if entry not in names]


def keep_importable(module: str) -> None:
    """Put the folder of an imported module back on sys.path, if `remove_folders` took it off."""
    path = _path_of(getattr(sys.modules.get(top_level(module)), "__spec__", None))
    if path and path.parent in _added_folders:
        add_folder(path.parent)


def alias(path: Path) -> str:
    """Return a module name for a file or a folder that cannot be imported under its own."""
    importable = str(Path(__file__).with_name("importable"))
    if importable not in sys.path:
        sys.path.append(importable)
    return f"{_ALIASES}.{bytes(path).hex()}"


def top_level(module: str) -> str:
    """Return the name of a module's top-level package."""
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] == _ALIASES else parts[0]


def locate(module: str) -> Path | None:
    """Return the file or folder of a module's top-level package, without importing it."""
    top = top_level(module)
    if top.startswith(f"{_ALIASES}."):
        return Path(os.fsdecode(bytes.fromhex(top.partition(".")[2])))
    try:
        path = _path_of(importlib.util.find_spec(top))
    except (ImportError, ValueError):  # such as a module that was made by hand, and has no spec
        return None
    if path and path.parent in _added_folders and str(path.parent) not in sys.path:
        # An earlier config's folder had a module of this name.
        _forget([name for name in sys.modules if top_level(name) == top])
        return _path_of(PathFinder.find_spec(top))
    return path


def _path_of(spec: ModuleSpec | None) -> Path | None:
    if spec is None:
        return None
    if folders := list(spec.submodule_search_locations or ()):
        return Path(folders[0]).absolute()
    return Path(spec.origin).absolute() if spec.has_location and spec.origin else None


def is_users(module: str) -> bool:
    """Return whether a module is the user's own, and not part of Python or of a package in site-packages."""
    top = top_level(module)
    if top in _LIBRARIES or top in sys.stdlib_module_names:
        return False
    path = locate(top)
    return path is not None and not {"site-packages", "dist-packages"} & set(path.parts)


def find_source(module: str) -> Source | None:
    """Return the .py file of a module as it is now, without importing anything."""
    top = locate(module)
    if top is None:
        return None
    path = top.joinpath(*module.removeprefix(top_level(module)).split("."))
    candidates = [path / "__init__.py", path if path == top else path.with_suffix(".py")]
    file = next((each for each in candidates if each.suffix == ".py" and each.is_file()), None)
    if file is None:
        return None
    is_plain_folder = module.startswith(_ALIASES) and top.is_dir() and not (top / "__init__.py").is_file()
    return Source(file, file.relative_to(top if is_plain_folder else top.parent).as_posix(), file.read_bytes())


# What they import.


def with_imports(module: str) -> dict[str, Source]:
    """Return the source of a module, and of each module of its package or of the user's that it imports, by name.

    The import statements are read and not run, so those inside functions count too.
    """
    return _import_graph(module)[0]


def _import_graph(module: str) -> tuple[dict[str, Source], dict[str, set[str]]]:
    """Return `with_imports(module)`, and what each module imports directly, its parent package included."""
    sources: dict[str, Source] = {}
    imports: dict[str, set[str]] = {}
    waiting, seen = [module], {module}
    while waiting:
        name = waiting.pop()
        imports[name] = set() if name == top_level(name) else {name.rpartition(".")[0]}
        if source := find_source(name):
            sources[name] = source
            imports[name].update(_imported_names(name, source))
        for other in sorted(imports[name] - seen):
            seen.add(other)
            if top_level(other) == top_level(module) or is_users(other):
                waiting.append(other)
    return sources, imports


def _imported_names(module: str, source: Source) -> Iterator[str]:
    package = module if source.path.name == "__init__.py" else module.rpartition(".")[0]
    for name in import_statements(source.content):
        with suppress(ImportError):  # a relative import that leaves the package
            resolved = importlib.util.resolve_name(name, package)
            if resolved != _ALIASES:
                yield resolved


@functools.lru_cache(1024)
def import_statements(content: bytes) -> tuple[str, ...]:
    """Return what a file imports. `from .a import b` gives ".a" and ".a.b", since b may be a module."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # which importing it reports
        return ()
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = "." * node.level + (node.module or "")
            separator = "." if node.module else ""
            names += [origin, *(f"{origin}{separator}{each.name}" for each in node.names)]
    return tuple(names)


# Importing them.


def import_current(module: str) -> ModuleType:
    """Import a module. If it or one that it imports was edited since its last import, those are run again."""
    sources, imports = _import_graph(module)
    current = {name: _contents(name, sources, imports) for name in sources}
    outdated = [name for name in sources if name in sys.modules and _is_outdated(sys.modules[name], current[name])]
    for name in outdated:
        with suppress(OSError):  # Python would trust the bytecode after an edit of the same length within a second
            Path(importlib.util.cache_from_source(str(sources[name].path))).unlink()
    _forget(outdated)
    if module not in sys.modules:
        importlib.invalidate_caches()
    imported = importlib.import_module(module)
    for name in sources.keys() & sys.modules.keys():
        _imported_from[sys.modules[name]] = current[name]
    return imported


def edited_since_import(module: str) -> list[str]:
    """Return the files that were edited after the caller imported this module, or one that it imports."""
    edited = []
    for name, source in with_imports(module).items():
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None:
            continue
        first_spec, first_content = _first_seen.get(name, (None, b""))
        if first_spec is spec:  # importlib.reload gives a module a new one
            if source_digest(source.content) != source_digest(first_content):
                edited.append(source.name)
        elif _is_newer_than_bytecode(source.path):
            edited.append(source.name)
        else:
            _first_seen[name] = spec, source.content
    return edited


def _is_newer_than_bytecode(path: Path) -> bool:
    """Return whether a file was saved since Python last compiled it, by the source's time in the .pyc's header."""
    try:
        header = Path(importlib.util.cache_from_source(str(path))).read_bytes()[:12]
    except OSError:
        return False
    is_dated = not any(header[4:8]) and not sys.dont_write_bytecode
    return is_dated and int.from_bytes(header[8:], "little") != int(path.stat().st_mtime) & 0xFFFFFFFF


def _contents(module: str, sources: dict[str, Source], imports: dict[str, set[str]]) -> dict[Path, bytes]:
    """Return the content of a module's file, and of each of `sources` that it imports directly or indirectly."""
    waiting, reached = [module], {module}
    while waiting:
        new = (imports[waiting.pop()] & sources.keys()) - reached
        waiting += new
        reached |= new
    return {sources[name].path: sources[name].content for name in reached}


def _is_outdated(module: ModuleType, current: dict[Path, bytes]) -> bool:
    if module in _imported_from:
        return _imported_from[module] != current
    return any(path.stat().st_mtime > _STARTED for path in current)  # the caller imported it, at an unknown time


def _forget(modules: list[str]) -> None:
    """Remove modules and whatever they registered, so that the next import runs them again."""
    for registry in REGISTRIES:
        for name in [name for name in registry if registry.module(name) in modules]:
            del registry[name]
    for name in modules:
        module = sys.modules.pop(name)
        package, _, attribute = name.rpartition(".")
        if getattr(sys.modules.get(package), attribute, None) is module:  # where `from . import NAME` looks first
            delattr(sys.modules[package], attribute)
