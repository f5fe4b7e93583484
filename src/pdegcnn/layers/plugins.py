"""Finds layers that others wrote: in installed packages, and in files that the user names."""

import functools
import importlib.metadata
import importlib.util
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pdegcnn.common.parts import PLUGIN_FILES, module_name
from pdegcnn.errors import InputError, suggest, summarize
from pdegcnn.layers.registry import LAYERS, Layer

ENTRY_POINT = "pdegcnn.layers"


@contextmanager
def _all_or_nothing() -> Iterator[None]:
    """A plugin that fails halfway leaves none of its layers behind."""
    before = set(LAYERS)
    try:
        yield
    except BaseException:
        for name in set(LAYERS) - before:
            del LAYERS[name]
        raise


@functools.cache
def load_installed() -> dict[str, str]:
    """Import every installed plugin, and return why each broken one failed."""
    broken = {}
    for entry in sorted(importlib.metadata.entry_points(group=ENTRY_POINT), key=lambda entry: entry.value):
        try:
            with _all_or_nothing():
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
            with _all_or_nothing():
                spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            where = f" at line {lines[-1]}" if lines else ""
            raise InputError(f"The plugin {file} failed{where}. {summarize(error)}") from error
        PLUGIN_FILES[path.stem] = module


def all_layers() -> dict[str, Layer]:
    load_installed()
    return dict(LAYERS)


def find_layer(name: str) -> Layer:
    layers = all_layers()
    if name not in layers:
        advice = "If it is a plugin's, install that or name its file with plugins=[file.py]."
        raise InputError(
            " ".join([f"There is no layer '{name}'.", suggest(name, layers), advice, *load_installed().values()])
        )
    return layers[name]
