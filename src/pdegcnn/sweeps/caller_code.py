"""Finds what the calling program has registered or defined, which a job's own process would not have by itself."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pdegcnn.common.registry import REGISTRIES
from pdegcnn.config.spec import Config


def only_in_this_process(configs: Iterable[Config]) -> str | None:
    """Describe something that these configs use and no other process can import, such as a layer in a notebook."""
    for description, module in _used_modules(configs).items():
        if not _is_importable(module):
            return description
    return None


def modules_to_import(configs: Iterable[Config]) -> tuple[str, ...]:
    """Return the modules that registered what these configs use. The caller may have imported them itself."""
    return tuple(sorted(set(filter(_is_importable, _used_modules(configs).values()))))


def _is_importable(module: str) -> bool:
    return module != "__main__" and module in sys.modules


def _used_modules(configs: Iterable[Config]) -> dict[str, str]:
    """Return the module behind each layer, architecture, task and metric that is not ours, by its description."""
    found = {}
    for config in configs:
        for name in _strings(config.as_dict() | {"name": None, "wandb": None}):
            if name.startswith("__main__."):
                found[name] = "__main__"
            for registry in REGISTRIES:
                if name in registry and not registry.is_built_in(name):
                    found[f"The {registry.kind} '{name}'"] = registry.module(name)
    return found


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
