"""Architectures by name."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from torch import nn

from pdegcnn.common.parts import bind, call, is_part, offer, parameters
from pdegcnn.common.plugins import find_plugin, load_installed
from pdegcnn.common.registry import Registry
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.spec import ModelSpec

Architecture = Callable[..., nn.Module]
A = TypeVar("A", bound=Architecture)

ARCHITECTURES: Registry[Architecture] = Registry("architecture")
_MODEL_KEYS = {field.name for field in dataclasses.fields(ModelSpec)}


def register_architecture(name: str) -> Callable[[A], A]:
    """Make a function or class that builds a network usable as `model.architecture=NAME`.

    It is called as `build(in_channels, out_channels, layer=layer, **arguments)`, where `layer` is what `layer_factory`
    returns, and `model.architecture.KEY=VALUE` sets an argument. A parameter that has no default and is named after a
    key of `model`, such as `depth`, receives that key's value.

    The module maps normalised images [B, in, H, W] or volumes [B, in, D, H, W] to a map [B, out, ...] of the same size,
    or to [B, out]. In training it may return a list of maps, the finest first, for deep supervision.
    """
    ARCHITECTURES.check_name(name)

    def register(build: A) -> A:
        ARCHITECTURES.add(name, build, build)
        return build

    return register


def all_architectures() -> dict[str, Architecture]:
    load_installed()
    return dict(ARCHITECTURES)


def find_architecture(name: str) -> Architecture:
    return find_plugin(ARCHITECTURES, name)


def build_architecture(spec: ModelSpec, layer: LayerFactory) -> nn.Module:
    """Build the module that `model.architecture` names. A name with a dot may also be a class, as MODULE.NAME."""
    key, name = "model.architecture", spec.architecture_name
    if "." not in name and (isinstance(spec.architecture, str) or is_part(spec.architecture)):
        find_architecture(name)  # for its advice on plugins, if there is none
    build = bind(spec.architecture, key, all_architectures())
    build = offer(build, layer=layer, spec=spec, **_required_model_keys(build, spec))
    if ARCHITECTURES.get(name) is build.func and ARCHITECTURES.is_built_in(name):
        return build(spec.stem_channels, spec.outputs)  # its errors already name their keys
    return call(build, key, spec.stem_channels, spec.outputs, expected=nn.Module)


def _required_model_keys(build: partial, spec: ModelSpec) -> dict[str, Any]:
    """Return the values for those parameters that have no default and are named after a key of `model`."""
    after_channels = partial(build, 1, 1)
    return {
        name: getattr(spec, name)
        for name, parameter in parameters(after_channels)[0].items()
        if parameter.default is inspect.Parameter.empty and name in _MODEL_KEYS - {"layer"}
    }
