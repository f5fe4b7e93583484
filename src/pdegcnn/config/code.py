"""Finds and loads the user's own code that a config uses."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pdegcnn.common import plugins, user_modules
from pdegcnn.common.parts import find, listed, module_of, targets
from pdegcnn.common.registry import REGISTRIES, Registry
from pdegcnn.common.source_digest import InteractiveCode, source_digest
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError

_INTERACTIVE_FILE = "__main__.py"  # the name under which code from a notebook or a script is recorded


class UserCode(NamedTuple):
    """The user's source files, by their names from the top-level package on, such as lab/layers.py."""

    files: dict[str, bytes]
    folder: Path | None = None  # of the first file

    @property
    def digests(self) -> dict[str, str]:
        return {name: source_digest(content) for name, content in sorted(self.files.items())}


def load_code(config: Config) -> None:
    """Import a config's plugins. Any other module of the user's that it uses is imported again if it was edited."""
    plugins.load_files(config.plugins)
    plugins.reload_installed()
    for module in _used_modules(config):
        if module in sys.modules:
            plugins.import_plugin(module, module)


def user_code(config: Config) -> UserCode:
    """Return the user's code that a config uses, just after `load_code`.

    A plugin that registers only what the config does not use is left out. So editing a layer retrains no baseline.
    """
    used = _used_modules(config)
    modules = list(used)
    loaded = {plugin.__name__: user_modules.with_imports(plugin.__name__) for plugin in plugins.LOADED}
    for plugin, sources in loaded.items():
        with_submodules = (found for name, found in loaded.items() if f"{name}.".startswith(f"{plugin}."))
        registers = any(plugins.registers(source) for found in with_submodules for source in found.values())
        if not registers or sources.keys() & set(used):
            modules.append(plugin)

    interactive = InteractiveCode()
    for registry, name in used_entries(config):
        if is_registered_interactively(registry, name):
            interactive.add(f"registered_{registry.kind}", registry.definition(name))
    for name in part_names(config):
        if name.startswith("__main__."):
            interactive.add(name.removeprefix("__main__."), find(name, name, {}))
    for module in filter(user_modules.is_users, sorted(interactive.modules)):
        if edited := user_modules.edited_since_import(module):
            raise InputError(
                f"{edited[0]} was edited after this notebook or script imported it, so the earlier code would be "
                "trained. Use importlib.reload and define your classes again, or restart."
            )
        modules.append(module)

    by_path = {source.path: source for module in modules for source in user_modules.with_imports(module).values()}
    files = {_INTERACTIVE_FILE: interactive.text.encode()} if interactive.text else {}
    for path, source in by_path.items():
        files[f"{path.parent.name}/{source.name}" if source.name in files else source.name] = source.content
    return UserCode(files, next((path.parent for path in by_path), None))


def _used_modules(config: Config) -> list[str]:
    """Return the user's modules that register the config's layer, architecture, task or scores, or hold its parts."""
    modules = []
    for registry, name in used_entries(config):
        if not is_registered_interactively(registry, name):
            module = registry.module(name)
            user_modules.keep_importable(module)
            modules.append(module)
    packages = {user_modules.top_level(entry.module) for entry in plugins.installed_plugins()}
    packages |= {user_modules.top_level(plugin.__name__) for plugin in plugins.LOADED}
    for module in filter(None, map(module_of, part_names(config))):
        if user_modules.is_users(module) or user_modules.top_level(module) in packages:
            modules.append(module)
    return list(dict.fromkeys(modules))


def is_registered_interactively(registry: Registry[Any], name: str) -> bool:
    """Return whether a notebook or a script registered an entry, so that no other process can import it."""
    module = registry.module(name)
    return module == "__main__" or getattr(sys.modules.get(module), "__spec__", None) is None


def used_entries(config: Config) -> Iterator[tuple[Registry[Any], str]]:
    """Yield each registered layer, architecture, task or score of the user's that the config names."""
    # An architecture or a layer may take the name of a further layer as an argument.
    layers = _strings([config.model.layer, config.model.options, config.model.architecture, config.model.network])
    names = {
        "layer": set(layers),
        "architecture": {config.model.architecture_name},
        "task": {config.task_name},
        "score": set(_strings(config.scores)),
    }
    for registry in REGISTRIES:
        for name in sorted(names.get(registry.kind, set()) & registry.keys()):
            if not registry.is_built_in(name):
                yield registry, name


def part_names(config: Config) -> list[str]:
    """Return every MODULE.NAME among the config's parts. Loggers have no effect on the result, and are left out."""
    model, data, optim = config.model, config.data, config.optim
    parts = [config.loss, model.architecture, model.network, data.module, optim.optimizer, optim.scheduler]
    parts += [*listed(config.scores), *listed(data.augment), *listed(config.trainer.get("callbacks"))]
    if isinstance(optim.scheduler, dict):
        parts += listed(optim.scheduler.get("schedulers"))
    names = [part for part in parts if isinstance(part, str)] + list(targets(parts))
    return [name for name in names if "." in name]


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)
