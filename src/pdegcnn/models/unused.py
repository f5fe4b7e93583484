"""Finds the keys of `model` that cannot change a network, by recording which ones are read while it is built."""

import dataclasses
import gc
import weakref
from typing import Any, cast

import torch

from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.inputs import normalize
from pdegcnn.models.networks import build_stages
from pdegcnn.models.spec import ModelSpec

# These keys also act outside the architecture: on the task, on the data, or in `Network`.
_ALWAYS_USED = {
    *("architecture", "network", "dimensions", "in_channels", "statistics", "clear_surround"),
    *("classes", "mask_classes", "out_channels", "dense_output", "residual"),
}


class _Recorder:
    """Stands in for a spec, and adds the name of each attribute that is read to `read`."""

    def __init__(self, spec: ModelSpec, read: set[str]) -> None:
        self._spec, self._read = spec, read

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # copying and pickling look for these before `_spec` exists
            raise AttributeError(name)
        self._read.add(name)
        return getattr(self._spec, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Recorder":
        return self


def unused_keys(spec: ModelSpec) -> list[str]:
    """Return the dotted keys, such as "model.alpha", whose values have no effect on the network that `spec` builds.

    A key is listed whether or not it was set. The list may miss an unused key, but never holds one that matters.
    """
    read: set[str] = set()
    read_by_layer: set[str] = set()
    recorder = cast(ModelSpec, _Recorder(spec, read))
    layer_recorder = cast(ModelSpec, _Recorder(spec, read_by_layer))
    layer = LayerFactory(layer_recorder)
    with torch.random.fork_rng(devices=[]):
        stages = build_stages(recorder, layer)
    normalize(torch.zeros(1, spec.in_channels, *[1] * spec.dimensions), recorder)
    used_options = layer.used_options

    # A module that keeps the spec or the factory could read any key later.
    references = weakref.ref(recorder), weakref.ref(layer_recorder)
    del recorder, layer_recorder, layer
    if any(reference() for reference in references):
        gc.collect()
    if any(reference() for reference in references):
        return []
    del stages  # only now, since it is what would keep them alive

    used = {*read, *read_by_layer, *_ALWAYS_USED, "options"}
    keys = [field.name for field in dataclasses.fields(spec) if field.name not in used]
    if "options" not in read:
        keys += [f"options.{name}" for name in spec.options if name not in used_options]
    return [f"model.{key}" for key in keys]
