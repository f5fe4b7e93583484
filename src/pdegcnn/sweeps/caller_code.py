"""Finds what the calling program has registered or defined, which a job's own process would not have by itself."""

from collections.abc import Iterable

from pdegcnn.config.code import is_registered_interactively, part_names, used_entries
from pdegcnn.config.spec import Config


def only_in_this_process(configs: Iterable[Config]) -> str | None:
    """Describe something that these configs use and no other process can import, such as a layer in a notebook."""
    for config in configs:
        for registry, name in used_entries(config):
            if is_registered_interactively(registry, name):
                return f"The {registry.kind} '{name}'"
        for name in part_names(config):
            if name.startswith("__main__."):
                return name
    return None


def modules_to_import(configs: Iterable[Config]) -> tuple[str, ...]:
    """Return the modules that registered what these configs use. The caller may have imported them itself."""
    entries = [entry for config in configs for entry in used_entries(config) if not is_registered_interactively(*entry)]
    return tuple(sorted({registry.module(name) for registry, name in entries}))
