"""Layers by name."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import nn

from pdegcnn.common.plugins import find_plugin, load_installed
from pdegcnn.common.registry import Registry, origin
from pdegcnn.errors import InputError, suggest, summarize
from pdegcnn.geometry.spaces import SPACES, Space

Factory = TypeVar("Factory", bound=Callable[..., nn.Module])

# Offered to a layer that takes **options. The network's other settings go only to a layer that names them.
_COMMON = ("kernel_size", "alpha")


@dataclass(frozen=True)
class Layer:
    """A registered layer: the spaces that it works on, and the class or function that builds a block of it."""

    name: str
    spaces: tuple[Space, ...]  # one for images, one for volumes, or both
    factory: Callable[..., nn.Module]

    def space(self, dimensions: int) -> Space:
        for space in self.spaces:
            if SPACES[space].axes == dimensions:
                return space
        raise InputError(
            f"Layer '{self.name}' is on {SPACES[self.spaces[0]].symbol} only, but model.dimensions is {dimensions}."
        )

    @property
    def _definition(self) -> Any:
        return getattr(self.factory, "func", self.factory)  # through a functools.partial

    @property
    def origin(self) -> str:
        return origin(self.factory)

    @property
    def summary(self) -> str:
        return (self._definition.__doc__ or "").strip().partition("\n")[0]

    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.factory).parameters.values())

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """The constructor's parameters after the two channel counts, by name."""
        named = {p.name: p for p in self._parameters()[2:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        if len(self.spaces) > 1 or "space" in getattr(self.factory, "keywords", {}):
            named.pop("space", None)
        return named

    @property
    def _takes_any_option(self) -> bool:
        return any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._parameters())

    def takes(self, setting: str) -> bool:
        """Return whether the constructor is given this setting of the network, such as "alpha"."""
        return setting in self.options or (self._takes_any_option and setting in _COMMON)

    def unused_arguments(self, options: Mapping[str, Any]) -> set[str]:
        """Return the arguments that the constructor accepts but, with these options, ignores."""
        if "unused_arguments" not in getattr(self._definition, "__dict__", {}):  # an inherited one may be wrong
            return set()
        return self._definition.unused_arguments(**{**getattr(self.factory, "keywords", {}), **options})

    def build(
        self, space: Space, in_channels: int, out_channels: int, settings: Mapping[str, Any], options: Mapping[str, Any]
    ) -> nn.Module:
        """Build a block with all of `options`, and with those of the network's `settings` that it takes."""
        for key, value in options.items():
            if key in self.options:
                _check_type(key, value, self.options[key])
            elif not self._takes_any_option:
                raise InputError(
                    f"model.options.{key} is not an option of layer '{self.name}'. {suggest(key, self.options)}"
                )
        wanted = {key: value for key, value in settings.items() if self.takes(key)}
        if len(self.spaces) > 1:
            wanted["space"] = space
        try:
            return self.factory(in_channels, out_channels, **{**wanted, **options})
        except Exception as error:  # a plugin may raise anything
            raise InputError(
                f"Layer '{self.name}' cannot be built with model.options={dict(options)}. {summarize(error)}"
            ) from error


def _check_type(key: str, value: Any, parameter: inspect.Parameter) -> None:
    """Catch the mistakes that would otherwise pass silently, such as the string 'no' for a flag."""
    accepted = {bool: (bool,), int: (int,), float: (int, float)}.get(parameter.annotation)
    if accepted and type(value) not in accepted:
        raise InputError(f"model.options.{key} must be of type {parameter.annotation.__name__}, not {value!r}.")


LAYERS: Registry[Layer] = Registry("layer")


def all_layers() -> dict[str, Layer]:
    load_installed()
    return dict(LAYERS)


def find_layer(name: str) -> Layer:
    return find_plugin(LAYERS, name)


def register_layer(name: str, space: Space | Sequence[Space] = "m2") -> Callable[[Factory], Factory]:
    """Make a module usable as `model.layer=NAME`.

    It is built as `Module(in_channels, out_channels, **options)` and maps [B, in, O, H, W] to [B, out, O, H, W] if
    `space` is "m2", or [B, in, H, W] to [B, out, H, W] if it is "r2". The network adds a lift and a projection to suit.
    "m3" and "r3" are the same for volumes. A layer for both, as with `space=("m2", "m3")`, is also given `space`.
    """
    LAYERS.check_name(name)
    spaces: Any = tuple(space) if isinstance(space, list | tuple) else (space,)
    axes = {SPACES[each].axes for each in spaces if isinstance(each, str) and each in SPACES}
    if not axes or len(axes) != len(spaces):
        raise InputError(
            f"The space of layer '{name}' must be 'm2' or 'r2', 'm3' or 'r3', or one of each pair, not {space!r}."
        )

    def register(factory: Factory) -> Factory:
        LAYERS.add(name, Layer(name, spaces, factory), factory)
        return factory

    return register
