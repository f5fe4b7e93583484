"""Converts a network to an ONNX model."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from io import StringIO
from typing import Any

import onnx
import torch
from onnx_ir.passes.common import ClearMetadataAndDocStringPass
from torch import Tensor, nn
from torch._subclasses import FakeTensor
from torch.export import Dim
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from pdegcnn.inference.export import operators
from pdegcnn.ops import backends
from pdegcnn.ops.native.library import native

INPUT, OUTPUT = "images", "logits"
_TRACED = (FakeTensor, torch.SymInt, torch.SymFloat, torch.SymBool)


def to_onnx(network: nn.Module, images: Tensor) -> onnx.ModelProto:
    """Trace the network on these images. The batch and the image size stay free, unless the network fixes them."""
    free = ({axis: Dim.AUTO for axis in range(images.dim()) if axis != 1},)
    with _quiet(), torch.no_grad():
        with backends.assuming("portable"):
            traced = torch.export.export(_Frozen(network), (images,), dynamic_shapes=free, strict=False)
        program = torch.onnx.export(
            traced,
            dynamo=True,
            input_names=[INPUT],
            output_names=[OUTPUT],
            opset_version=operators.OPSET,
            custom_translation_table={native.evolve.default: operators.evolve},
            verbose=False,
        )
    assert program is not None
    model = program.model
    ClearMetadataAndDocStringPass()(model)  # stack traces, with the paths of this machine
    for value in (*model.graph.inputs, *model.graph.outputs):
        _name_axes(value)
    return program.model_proto


def _name_axes(value: Any) -> None:
    """Give readable names to the free axes of the graph's input or output."""
    spatial = ("depth", "height", "width") if len(value.shape) == 5 else ("height", "width")
    names = ("batch", "channels", *spatial)
    for axis, extent in enumerate(value.shape):
        if not isinstance(extent, int):
            value.shape[axis] = names[axis]


class _Frozen(nn.Module):
    """Hides a network's parameters from the tracer, so that they keep their values."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.run = network.__call__

    def forward(self, images: Tensor) -> Tensor:
        with _FoldConstants():
            return self.run(images)


class _FoldConstants(TorchFunctionMode):
    """Evaluates what does not depend on the images, so that the file holds exactly the tables that torch computes.

    Tracing them would also take most of the time.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        traced = any(isinstance(leaf, _TRACED) for leaf in tree_leaves((args, kwargs)))
        with nullcontext() if traced else _disable_current_modes():
            return function(*args, **(kwargs or {}))


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence the exporter, which logs its progress and prints the whole graph when it fails."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            yield
    finally:
        logging.disable(before)
