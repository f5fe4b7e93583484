"""The operators that every native backend has, as torch sees them: schemas, shapes and gradients.

Their kernels are registered by the extension that `backends` loads for a device. What they compute is stated in
src/ops_common/problems.h. A result that does not apply is an empty tensor. Features have a depth axis if there are
`sources`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pdegcnn.ops.native.autograd import Gradients, refuse_second_derivative, register_autograd

TABLES = "Tensor? steps, Tensor? offsets, Tensor? weights, Tensor? dilation, Tensor? erosion"
SOURCES = "Tensor? sources=None"
_PADDING = f"int pad_y, int pad_x, int pad_z=0, {SOURCES}"

_library = torch.library.Library("pdegcnn", "DEF")
for _schema in (
    "shift_table(Tensor velocity, int orientations, float t) -> (Tensor, Tensor, Tensor)",
    "shift_table_backward(Tensor grad, Tensor velocity, float t) -> Tensor",
    f"evolve(Tensor u, {TABLES}, bool record, {SOURCES}) -> (Tensor, Tensor, Tensor)",
    f"evolve_backward(Tensor grad, Tensor? u, {TABLES}, Tensor dilation_winners, Tensor erosion_winners, {SOURCES},"
    " Tensor? addend=None) -> (Tensor, Tensor, Tensor, Tensor)",
    f"correlate(Tensor u, Tensor table, {_PADDING}) -> Tensor",
    f"correlate_table_gradient(Tensor grad, Tensor u, Tensor table, {_PADDING}) -> Tensor",
):
    _library.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))

native = torch.ops.pdegcnn
Tensors = tuple[Tensor, ...]


def _empty_gradient(table: Tensor | None, u: Tensor) -> Tensor:
    """Returns an empty gradient for a table, or a tensor without elements if there is no table."""
    return u.new_empty(0 if table is None else table.shape, dtype=torch.promote_types(u.dtype, torch.float32))


@torch.library.register_fake("pdegcnn::shift_table", lib=_library)
def _(velocity: Tensor, orientations: int, t: float) -> Tensors:
    channels = velocity.shape[0]
    steps, offsets = (velocity.new_empty(shape, dtype=torch.int32) for shape in (channels, (channels, orientations, 2)))
    return steps, offsets, velocity.new_empty(channels, orientations, 2, 2, 2)


@torch.library.register_fake("pdegcnn::shift_table_backward", lib=_library)
def _(grad: Tensor, velocity: Tensor, t: float) -> Tensor:
    return velocity.new_empty(velocity.shape)


@torch.library.register_fake("pdegcnn::evolve", lib=_library)
def evolve_shapes(
    u: Tensor, steps: Any, offsets: Any, weights: Any, dilation: Any, erosion: Any, record: bool, *_: Any
) -> Tensors:
    wide = any(costs is not None and math.prod(costs.shape[2:]) > 256 for costs in (dilation, erosion))
    return u.new_empty(u.shape), *(
        u.new_empty(u.shape if record and costs is not None else 0, dtype=torch.int32 if wide else torch.uint8)
        for costs in (dilation, erosion)
    )


@torch.library.register_fake("pdegcnn::evolve_backward", lib=_library)
def _(grad: Tensor, u: Any, steps: Any, offsets: Any, weights: Any, dilation: Any, erosion: Any, *_: Any) -> Tensors:
    return (
        grad.new_empty(grad.shape),
        _empty_gradient(weights, grad),
        _empty_gradient(dilation, grad),
        _empty_gradient(erosion, grad),
    )


@torch.library.register_fake("pdegcnn::correlate", lib=_library)
def correlate_shape(u: Tensor, table: Tensor, pad_y: int, pad_x: int, pad_z: int = 0, sources: Any = None) -> Tensor:
    sides = zip(u.shape[3:], (pad_z, pad_y, pad_x)[3 - u.dim() :], table.shape[4:], strict=True)
    return u.new_empty(u.shape[0], table.shape[1], u.shape[2], *(side + 2 * pad - k + 1 for side, pad, k in sides))


@torch.library.register_fake("pdegcnn::correlate_table_gradient", lib=_library)
def _(grad: Tensor, u: Tensor, table: Tensor, *_: Any) -> Tensor:
    return _empty_gradient(table, u)


def _save_shift_table(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    velocity, _, ctx.t = inputs
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(velocity)


def _shift_table_backward(ctx: Any, _steps: None, _offsets: None, grad: Tensor | None) -> Gradients:
    return None if grad is None else native.shift_table_backward(grad, *ctx.saved_tensors, ctx.t), None, None


def save_evolve(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    u, steps, offsets, weights, dilation, erosion = inputs[:6]
    ctx.set_materialize_grads(False)  # or autograd would make zeros as large as the winners
    tables = steps, offsets, weights, dilation, erosion
    ctx.save_for_backward(None if weights is None else u, *tables, *output[1:], inputs[-1])


def evolve_backward(ctx: Any, grad: Tensor | None, *_: Any) -> Gradients:
    if grad is None:
        return (None,) * 8
    saved = ctx.saved_tensors
    grad_u, *gradients = native.evolve_backward(grad, *saved)
    tables = (None if table is None else gradient for table, gradient in zip(saved[3:6], gradients, strict=True))
    return grad_u, None, None, *tables, None, None


def _save_correlate(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    u, table, *ctx.padding, sources = inputs
    ctx.save_for_backward(u, table, sources)


def transposed(table: Tensor, in_channels: int, sources: Tensor | None = None) -> Tensor:
    """Returns the table of the adjoint correlation, which carries each gradient back along the mirrored tap.

    An orientation must be among the `sources` of each of its own.
    """
    layers = table.shape[3]
    if sources is None:
        by_source = torch.stack([table[:, :, :, a].roll(a - layers // 2, 0) for a in reversed(range(layers))], 3)
    else:
        own, layer = (torch.arange(count, device=table.device) for count in sources.shape)
        back = (sources[sources] == own[:, None, None]).int().argmax(2)  # the layer by which each source reads it
        by_source = table[sources, :, :, torch.where(sources == own[:, None], layer, back)].movedim(1, 3)
    mirrored = by_source.flip(list(range(4, table.dim())))
    return mirrored.unflatten(1, (in_channels // table.shape[2], -1)).transpose(2, 3).flatten(1, 2)


def _correlate_backward(ctx: Any, grad: Tensor) -> Gradients:
    (u, table, sources), (pad_y, pad_x, pad_z) = ctx.saved_tensors, ctx.padding
    grad_u = grad_table = None
    if ctx.needs_input_grad[0]:
        slices = 1 if sources is None else table.shape[4]
        padding = table.shape[-2] - 1 - pad_y, table.shape[-1] - 1 - pad_x, slices - 1 - pad_z
        grad_u = native.correlate(grad, transposed(table, u.shape[1], sources), *padding, sources)
    if ctx.needs_input_grad[1]:
        grad_table = native.correlate_table_gradient(grad, u, table, *ctx.padding, sources)
    return grad_u, grad_table, None, None, None, None


for _name, _backward, _save in (
    ("shift_table", _shift_table_backward, _save_shift_table),
    ("evolve", evolve_backward, save_evolve),
    ("correlate", _correlate_backward, _save_correlate),
):
    register_autograd(_library, _name, _backward, _save)
for _name in ("shift_table_backward", "evolve_backward", "correlate_table_gradient"):
    register_autograd(_library, _name, refuse_second_derivative)
