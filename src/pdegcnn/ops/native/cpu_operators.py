"""The CPU backend's fused and specialised operators: schemas, shapes and gradients. CUDA has the normalisations too.

They save arithmetic or trips to memory, and other devices use torch's own operators. What they compute is stated in
src/ops_cpu/kernels.h and src/ops_cpu/channels.h.
"""

from typing import Any

import torch
from torch import Tensor

from pdegcnn.ops.native.autograd import Gradients, refuse_second_derivative, register_autograd
from pdegcnn.ops.native.library import SOURCES, TABLES, Tensors, correlate_shape, native

_MIX = "Tensor? weight, Tensor gain, Tensor bias"
_SHIFT = "Tensor steps, Tensor offsets, Tensor weights"
_FINISH = "Tensor? skip=None, bool relu=False"  # the result is relu(… + skip)

_library = torch.library.Library("pdegcnn", "FRAGMENT")
for _schema in (
    "winograd(Tensor u, Tensor table, int pad_y, int pad_x) -> Tensor",
    "winograd_input_gradient(Tensor grad, Tensor u, Tensor table, int pad_y, int pad_x) -> Tensor",
    "winograd_table_gradient(Tensor grad, Tensor u, Tensor table, int pad_y, int pad_x) -> Tensor",
    "lift(Tensor images, Tensor table, Tensor? bias, bool relu=False, int stride=1, int[] order=[]) -> Tensor",
    "lift_transposed(Tensor u, Tensor table, int stride, int margin, int[] order=[]) -> Tensor",
    "lift_table_gradient(Tensor grad, Tensor images, Tensor table, int stride=1, int[] order=[]) -> Tensor",
    f"normalize(Tensor u, {_MIX}, float eps, {_FINISH}) -> (Tensor, Tensor, Tensor)",
    "normalize_backward(Tensor grad, Tensor u, Tensor? weight, Tensor gain, Tensor statistics, Tensor? out=None,"
    " bool skip=False) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    f"channel_affine(Tensor u, {_MIX}, {_FINISH}) -> Tensor",
    f"block(Tensor u, {TABLES}, Tensor weight, Tensor gain, Tensor bias, bool skip, bool relu, {SOURCES}) -> Tensor",
    f"convection_block(Tensor u, {_SHIFT}, Tensor weight, Tensor gain, Tensor bias, float eps, bool skip, bool relu,"
    f" {SOURCES}) -> (Tensor, Tensor, Tensor)",
    f"convection_block_backward(Tensor grad, Tensor u, {_SHIFT}, Tensor weight, Tensor gain, Tensor statistics,"
    f" Tensor? out, bool skip, {SOURCES}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    "divide(Tensor u, Tensor divisor) -> Tensor",
    "divide_backward(Tensor grad, Tensor u, Tensor divisor) -> (Tensor, Tensor)",
    "project(Tensor u) -> Tensor",
    "project_backward(Tensor grad, Tensor u, Tensor maxima) -> Tensor",
    "reflect(Tensor u, int pad_y, int pad_x) -> Tensor",
    "reflect_backward(Tensor grad, int pad_y, int pad_x) -> Tensor",
    "regrid(Tensor u, Tensor? depth, Tensor height, Tensor width, Tensor? addend=None) -> Tensor",
    "resample(Tensor u, SymInt height, SymInt width) -> Tensor",
    "resample_backward(Tensor grad, SymInt height, SymInt width) -> Tensor",
):
    _library.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))


torch.library.register_fake("pdegcnn::winograd", correlate_shape, lib=_library)


@torch.library.register_fake("pdegcnn::lift", lib=_library)
def _(images: Tensor, table: Tensor, bias: Any, relu: bool = False, stride: int = 1, order: Any = ()) -> Tensor:
    size = [(side - taps) // stride + 1 for side, taps in zip(images.shape[2:], table.shape[3:], strict=True)]
    return images.new_empty(images.shape[0], table.shape[0], 2 * table.shape[1], *size)


@torch.library.register_fake("pdegcnn::lift_transposed", lib=_library)
def _(u: Tensor, table: Tensor, stride: int, margin: int, order: Any = ()) -> Tensor:
    size = [(side - 1) * stride + taps - 2 * margin for side, taps in zip(u.shape[3:], table.shape[3:], strict=True)]
    return u.new_empty(u.shape[0], table.shape[2], *size)


@torch.library.register_fake("pdegcnn::winograd_table_gradient", lib=_library)
@torch.library.register_fake("pdegcnn::lift_table_gradient", lib=_library)
def _(grad: Tensor, u: Tensor, table: Tensor, *_: Any) -> Tensor:
    return u.new_empty(table.shape)


@torch.library.register_fake("pdegcnn::normalize", lib=_library)
def _normalize_shapes(u: Tensor, weight: Tensor | None, gain: Tensor, *_: Any) -> Tensors:
    channels = gain.shape[0]
    statistics = u.new_empty(u.shape[1] + channels + (gain if weight is None else weight).numel(), dtype=torch.float64)
    return u.new_empty(u.shape[0], channels, *u.shape[2:]), gain.new_empty(2, channels), statistics


@torch.library.register_fake("pdegcnn::normalize_backward", lib=_library)
def _(
    grad: Tensor, u: Tensor, weight: Any, gain: Tensor, statistics: Any, out: Any = None, skip: bool = False
) -> Tensors:
    small = (gain.new_empty(0 if like is None else like.shape) for like in (weight, gain, gain))
    return u.new_empty(u.shape), *small, grad.new_empty(grad.shape if skip and out is not None else 0)


@torch.library.register_fake("pdegcnn::channel_affine", lib=_library)
def _(u: Tensor, weight: Tensor | None, gain: Tensor, *_: Any) -> Tensor:
    return u.new_empty(u.shape[0], gain.shape[0], *u.shape[2:])


@torch.library.register_fake("pdegcnn::block", lib=_library)
def _(
    u: Tensor, steps: Any, offsets: Any, weights: Any, dilation: Any, erosion: Any, weight: Tensor, *_: Any
) -> Tensor:
    return u.new_empty(u.shape[0], weight.shape[0], *u.shape[2:])


@torch.library.register_fake("pdegcnn::convection_block", lib=_library)
def _(u: Tensor, steps: Any, offsets: Any, weights: Any, weight: Tensor, gain: Tensor, *_: Any) -> Tensors:
    return _normalize_shapes(u, weight, gain)


@torch.library.register_fake("pdegcnn::convection_block_backward", lib=_library)
def _(
    grad: Tensor, u: Tensor, steps: Any, offsets: Any, weights: Tensor, weight: Tensor, gain: Tensor, *_: Any
) -> Tensors:
    return tuple(u.new_empty(like.shape) for like in (u, weights, weight, gain, gain))


@torch.library.register_fake("pdegcnn::divide", lib=_library)
def _(u: Tensor, divisor: Tensor) -> Tensor:
    return u.new_empty(u.shape)


@torch.library.register_fake("pdegcnn::divide_backward", lib=_library)
def _(grad: Tensor, u: Tensor, divisor: Tensor) -> Tensors:
    return u.new_empty(u.shape), u.new_empty(divisor.shape)


@torch.library.register_fake("pdegcnn::project", lib=_library)
def _(u: Tensor) -> Tensor:
    return u.new_empty(*u.shape[:2], *u.shape[3:])


@torch.library.register_fake("pdegcnn::winograd_input_gradient", lib=_library)
@torch.library.register_fake("pdegcnn::project_backward", lib=_library)
def _(grad: Tensor, u: Tensor, *_: Any) -> Tensor:
    return u.new_empty(u.shape)


@torch.library.register_fake("pdegcnn::resample", lib=_library)
@torch.library.register_fake("pdegcnn::resample_backward", lib=_library)
def _(u: Tensor, height: int, width: int) -> Tensor:
    return u.new_empty(*u.shape[:3], height, width)


@torch.library.register_fake("pdegcnn::reflect", lib=_library)
def _(u: Tensor, pad_y: int, pad_x: int) -> Tensor:
    return u.new_empty(*u.shape[:3], u.shape[3] + 2 * pad_y, u.shape[4] + 2 * pad_x)


@torch.library.register_fake("pdegcnn::reflect_backward", lib=_library)
def _(grad: Tensor, pad_y: int, pad_x: int) -> Tensor:
    return grad.new_empty(*grad.shape[:3], grad.shape[3] - 2 * pad_y, grad.shape[4] - 2 * pad_x)


@torch.library.register_fake("pdegcnn::regrid", lib=_library)
def _(u: Tensor, *matrices: Tensor | None) -> Tensor:
    size = [matrix.shape[0] for matrix in matrices[:3] if matrix is not None]
    return u.new_empty(*u.shape[: -len(size)], *size)


def _save_winograd(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    u, table, *ctx.padding = inputs
    ctx.save_for_backward(u, table)


def _winograd_backward(ctx: Any, grad: Tensor) -> Gradients:
    u, table = ctx.saved_tensors
    grad_u = grad_table = None
    if ctx.needs_input_grad[0]:
        grad_u = native.winograd_input_gradient(grad, u, table, *ctx.padding)
    if ctx.needs_input_grad[1]:
        grad_table = native.winograd_table_gradient(grad, u, table, *ctx.padding)
    return grad_u, grad_table, None, None


def _save_lift(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    images, table, bias, relu, ctx.stride, ctx.order = inputs
    ctx.save_for_backward(images, table, output if relu else None)
    ctx.biased = bias is not None


def _lift_backward(ctx: Any, grad: Tensor) -> Gradients:
    images, table, out = ctx.saved_tensors
    grad = grad if out is None else grad.masked_fill(out <= 0, 0)
    grad_images = grad_table = None
    if ctx.needs_input_grad[0]:
        grad_images = native.lift_transposed(grad, table, ctx.stride, 0, ctx.order)
    if ctx.needs_input_grad[1]:
        grad_table = native.lift_table_gradient(grad, images, table, ctx.stride, ctx.order)
    grad_bias = grad.sum((0, *range(2, grad.dim()))) if ctx.biased else None
    return grad_images, grad_table, grad_bias, None, None, None


def _save_lift_transposed(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    u, table, ctx.stride, ctx.margin, ctx.order = inputs
    ctx.save_for_backward(u, table)


def _lift_transposed_backward(ctx: Any, grad: Tensor) -> Gradients:
    u, table = ctx.saved_tensors
    uncropped = torch.nn.functional.pad(grad, [ctx.margin] * 2 * (grad.dim() - 2))
    grad_u = grad_table = None
    if ctx.needs_input_grad[0]:
        grad_u = native.lift(uncropped, table, None, False, ctx.stride, ctx.order)
    if ctx.needs_input_grad[1]:
        grad_table = native.lift_table_gradient(u, uncropped, table, ctx.stride, ctx.order)
    return grad_u, grad_table, None, None, None


def _save_normalize(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    *_, skip, relu = inputs
    ctx.save_for_backward(*inputs[:3], output[2], output[0] if relu else None)
    ctx.skip = skip is not None


def _normalize_backward(ctx: Any, grad: Tensor | None, *_: Any) -> Gradients:
    if grad is None:
        return (None,) * 7
    _, weight, _, _, out = saved = ctx.saved_tensors
    grad_u, grad_weight, grad_gain, grad_bias, gated = native.normalize_backward(grad, *saved, ctx.skip)
    after_relu = grad if out is None else gated
    grad_skip = after_relu if ctx.skip else None
    return grad_u, None if weight is None else grad_weight, grad_gain, grad_bias, None, grad_skip, None


def _save_convection_block(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    *_, ctx.skip, relu, sources = inputs
    ctx.save_for_backward(*inputs[:6], output[2], output[0] if relu else None, sources)


def _convection_block_backward(ctx: Any, grad: Tensor | None, *_: Any) -> Gradients:
    if grad is None:
        return (None,) * 11
    *saved, sources = ctx.saved_tensors
    grad_u, *to_parameters = native.convection_block_backward(grad, *saved, ctx.skip, sources)
    return grad_u, None, None, *to_parameters, None, None, None, None


def _save_divide(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _divide_backward(ctx: Any, grad: Tensor) -> Gradients:
    return native.divide_backward(grad, *ctx.saved_tensors)


def _save_project(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], output)


def _project_backward(ctx: Any, grad: Tensor) -> Tensor:
    return native.project_backward(grad, *ctx.saved_tensors)


def _save_reflect(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.padding = inputs[1:]


def _reflect_backward(ctx: Any, grad: Tensor) -> Gradients:
    return native.reflect_backward(grad, *ctx.padding), None, None


def _save_regrid(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:4])
    ctx.added = inputs[4] is not None


def _regrid_backward(ctx: Any, grad: Tensor) -> Gradients:
    """The matrices are constants, and get no gradient."""
    transposes = [None if matrix is None else matrix.T for matrix in ctx.saved_tensors]
    return native.regrid(grad, *transposes), None, None, None, grad if ctx.added else None


def _save_resample(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.size = inputs[0].shape[3:]


def _resample_backward(ctx: Any, grad: Tensor) -> Gradients:
    return native.resample_backward(grad, *ctx.size), None, None


for _name, _backward, _save in (
    ("winograd", _winograd_backward, _save_winograd),
    ("lift", _lift_backward, _save_lift),
    ("lift_transposed", _lift_transposed_backward, _save_lift_transposed),
    ("normalize", _normalize_backward, _save_normalize),
    ("convection_block", _convection_block_backward, _save_convection_block),
    ("divide", _divide_backward, _save_divide),
    ("project", _project_backward, _save_project),
    ("reflect", _reflect_backward, _save_reflect),
    ("regrid", _regrid_backward, _save_regrid),
    ("resample", _resample_backward, _save_resample),
):
    register_autograd(_library, _name, _backward, _save)
for _name in (
    "winograd_input_gradient",
    "winograd_table_gradient",
    "lift_table_gradient",
    "normalize_backward",
    "channel_affine",
    "block",
    "convection_block_backward",
    "divide_backward",
    "project_backward",
    "reflect_backward",
    "resample_backward",
):
    register_autograd(_library, _name, refuse_second_derivative)
