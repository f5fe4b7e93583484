"""Loads plugins: installed packages, and files that the user names."""

import functools
import importlib.metadata
import importlib.util
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path

from pdegcnn.common.parts import PLUGIN_FILES, module_name
from pdegcnn.common.registry import Entry, Registry, all_or_nothing
from pdegcnn.errors import InputError, suggest, summarize

ENTRY_POINTS = ("pdegcnn.plugins", "pdegcnn.layers")  # a module in either group may register anything


@functools.cache
def load_installed() -> dict[str, str]:
    """Import every installed plugin, and return why each broken one failed."""
    broken = {}
    entries = [entry for group in ENTRY_POINTS for entry in importlib.metadata.entry_points(group=group)]
    for entry in sorted(entries, key=lambda entry: entry.value):
        try:
            with all_or_nothing():
                entry.load()
        except (Exception, SystemExit) as error:
            broken[entry.name] = f"The plugin '{entry.name}' ({entry.value}) is disabled. {summarize(error)}"
            warnings.warn(broken[entry.name], RuntimeWarning, stacklevel=1)
    return broken


def load_files(files: Iterable[str | Path]) -> None:
    """Run each Python file, once in this process. From now on, a config's names refer to these and to no others."""
    PLUGIN_FILES.clear()
    for file in files:
        path = Path(file).expanduser().resolve()
        name = module_name(path)
        if name in sys.modules:
            PLUGIN_FILES[path.stem] = sys.modules[name]
            continue
        spec = importlib.util.spec_from_file_location(name, path)
        if not path.is_file() or spec is None or spec.loader is None:
            raise InputError(f"The plugin {file} is not a Python file that exists.")
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        vars(module)["__plugin_file__"] = str(path)
        try:
            with all_or_nothing():
                spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            where = f" at line {lines[-1]}" if lines else ""
            raise InputError(f"The plugin {file} failed{where}. {summarize(error)}") from error
        PLUGIN_FILES[path.stem] = module


def find_plugin(registry: Registry[Entry], name: str) -> Entry:
    """Look a name up, among the installed plugins too."""
    broken = load_installed()
    if name not in registry:
        advice = "If it is a plugin's, install that or name its file with plugins=[file.py]."
        raise InputError(
            " ".join([f"There is no {registry.kind} '{name}'.", suggest(name, registry), advice, *broken.values()])
        )
    return registry[name]
