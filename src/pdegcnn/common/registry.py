"""Layers, architectures, scores and tasks by name."""

import inspect
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pdegcnn.errors import InputError

Entry = TypeVar("Entry")

REGISTRIES: list["Registry[Any]"] = []


class Registry(dict[str, Entry]):
    """A dict whose entries cannot be overwritten by accident. `kind` is what an entry is called, such as "layer"."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind
        self._definitions: dict[str, Any] = {}
        self._modules: dict[str, str] = {}
        REGISTRIES.append(self)

    def check_name(self, name: object) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(
                f"The name of a {self.kind} must be letters, digits, '_', '.' or '-', "
                f"as in @register_{self.kind}('mine'), not {name!r}."
            )

    def add(self, name: str, entry: Entry, definition: Any) -> None:
        """Register `entry`, which the class or function `definition` implements.

        A definition that runs again, as a notebook's cell does, replaces its earlier self.
        """
        if name in self:
            earlier = self._definitions[name]
            if self.is_built_in(name) or _qualified_name(earlier) != _qualified_name(definition):
                raise InputError(f"The {self.kind} name '{name}' is already taken by {origin(earlier)}.")
        self[name], self._definitions[name] = entry, definition
        self._modules[name] = _registering_module()

    def definition(self, name: str) -> Any:
        return self._definitions[name]

    def module(self, name: str) -> str:
        """Return the name of the module that registered an entry. Its definition may come from another."""
        return self._modules[name]

    def is_built_in(self, name: str) -> bool:
        return self._modules[name].startswith("pdegcnn.")


def origin(definition: Any) -> str:
    """Return the plugin file, or else the module, that defines a class or function."""
    definition = getattr(definition, "func", definition)  # through a functools.partial
    return getattr(inspect.getmodule(definition), "__plugin_file__", None) or definition.__module__


@contextmanager
def all_or_nothing() -> Iterator[None]:
    """Remove what a plugin registered if it then fails."""
    before = {id(registry): set(registry) for registry in REGISTRIES}
    try:
        yield
    except BaseException:
        for registry in REGISTRIES:
            for name in set(registry) - before.get(id(registry), set()):
                # Our own entries may have been registered just now, by the plugin's imports.
                if not registry.is_built_in(name):
                    del registry[name]
        raise


def _registering_module() -> str:
    """Return the nearest module on the stack that is being imported, or that is not one of ours."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = frame.f_globals.get("__name__", "__main__")
        if frame.f_code.co_name == "<module>" or not module.startswith("pdegcnn."):
            return module
    return "__main__"


def _qualified_name(definition: Any) -> tuple[str | None, str | None]:
    definition = getattr(definition, "func", definition)
    return getattr(definition, "__module__", None), getattr(definition, "__qualname__", None)
