"""The operators that only the CUDA backend has: schemas, shapes and gradients.

They save launches. What they compute is stated in src/ops_cuda/kernels.h.
"""

from typing import Any

import torch
from torch import Tensor

from pdegcnn.ops.native import library
from pdegcnn.ops.native.library import Gradients, Tensors, native

_library = torch.library.Library("pdegcnn", "FRAGMENT")
for _schema in (
    "shift_table(Tensor velocity, int orientations, float t) -> (Tensor, Tensor, Tensor)",
    "shift_table_backward(Tensor grad, Tensor velocity, float t) -> Tensor",
    "sort_taps(Tensor costs) -> Tensor",
    f"evolve_sorted(Tensor u, {library.TABLES}, bool record, Tensor? dilation_taps, Tensor? erosion_taps,"
    f" {library.SOURCES}) -> (Tensor, Tensor, Tensor)",
):
    _library.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))


@torch.library.register_fake("pdegcnn::shift_table", lib=_library)
def _(velocity: Tensor, orientations: int, t: float) -> Tensors:
    channels = velocity.shape[0]
    steps, offsets = (velocity.new_empty(shape, dtype=torch.int32) for shape in (channels, (channels, orientations, 2)))
    return steps, offsets, velocity.new_empty(channels, orientations, 2, 2, 2)


@torch.library.register_fake("pdegcnn::shift_table_backward", lib=_library)
def _(grad: Tensor, velocity: Tensor, t: float) -> Tensor:
    return velocity.new_empty(velocity.shape)


@torch.library.register_fake("pdegcnn::sort_taps", lib=_library)
def _(costs: Tensor) -> Tensor:
    return costs.new_empty(*costs.shape, 16, dtype=torch.uint8)


@torch.library.register_fake("pdegcnn::evolve_sorted", lib=_library)
def _(*arguments: Any) -> Tensors:
    return library.evolve_shapes(*arguments[:7])


def _save_shift_table(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    velocity, _, ctx.t = inputs
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(velocity)


def _shift_table_backward(ctx: Any, _steps: None, _offsets: None, grad: Tensor | None) -> Gradients:
    return None if grad is None else native.shift_table_backward(grad, *ctx.saved_tensors, ctx.t), None, None


def _evolve_sorted_backward(ctx: Any, *grads: Any) -> Gradients:
    return *library.evolve_backward(ctx, *grads), None, None


for _name, _backward, _save in (
    ("shift_table", _shift_table_backward, _save_shift_table),
    ("evolve_sorted", _evolve_sorted_backward, library.save_evolve),
):
    torch.library.register_autograd(f"pdegcnn::{_name}", _backward, setup_context=_save, lib=_library)
torch.library.register_autograd("pdegcnn::shift_table_backward", library.refuse, lib=_library)
