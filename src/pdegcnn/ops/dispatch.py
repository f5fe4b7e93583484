"""Applies tables on whichever backend the device has. ℝ² and ℝ³ are handed over with one orientation."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from pdegcnn.geometry import sphere
from pdegcnn.ops import reference
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native
from pdegcnn.ops.shifts import Shift
from pdegcnn.ops.tables import Sorted

_LARGE_BYTES = 2**26


def _oriented(u: Tensor, deep: bool) -> Tensor:
    return u if u.dim() == 5 + deep else u.unsqueeze(2)


def as_planes(u: Tensor) -> Tensor:
    """[B, C, planes, H, W], for what treats all points of a channel alike."""
    return u.unsqueeze(2) if u.dim() == 4 else u.flatten(2, -3)


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def evolve(
    u: Tensor,
    shift: Shift | None = None,
    dilation: Tensor | Sorted | None = None,
    erosion: Tensor | Sorted | None = None,
) -> Tensor:
    """A shift, then a dilation, then an erosion, in one pass over the features. Any of them may be left out."""
    chosen = backend_for(u)
    (dilation, dilation_taps), (erosion, erosion_taps) = _unpack(dilation), _unpack(erosion)
    costs = erosion if dilation is None else dilation
    deep = costs.dim() == 6 if costs is not None else shift is not None and shift.steps.dim() == 2
    features = _oriented(u if chosen == "cuda" else u.to(torch.promote_types(u.dtype, torch.float32)), deep)
    sources = sphere.sources(features.shape[2], 1 if costs is None else costs.shape[2], like=u) if deep else None
    if chosen == "reference":
        out = reference.evolve(features, shift, dilation, erosion, sources)
    else:
        steps, offsets, weights = (None, None, None) if shift is None else shift
        record = needs_gradient(u, weights, dilation, erosion) or torch.jit.is_tracing()  # a trace serves both modes
        arguments = features, steps, offsets, weights, dilation, erosion, record
        if chosen == "cuda":
            out = native.evolve_sorted(*arguments, dilation_taps, erosion_taps, sources)[0]
        else:
            out = native.evolve(*arguments, sources)[0]
    return (out if u.dim() == out.dim() else out.squeeze(2)).to(u.dtype)


def evolve_in_place(u: Tensor, **tables: Any) -> Tensor:
    """As `evolve` without a gradient, but it may overwrite u: a large one is done a channel at a time."""
    if u.nbytes < _LARGE_BYTES or u.device.type != "cpu":
        return evolve(u, **tables)
    for index in range(u.shape[1]):
        one = slice(index, index + 1)
        own: dict[str, Any] = {
            stage: table[one] if isinstance(table, Tensor) else type(table)(*(part[one] for part in table))
            for stage, table in tables.items()
        }
        u[:, one] = evolve(u[:, one], **own)
    return u


def _unpack(costs: Tensor | Sorted | None) -> tuple[Tensor | None, Tensor | None]:
    return (costs.costs, costs.taps) if isinstance(costs, Sorted) else (costs, None)


def correlate(u: Tensor, table: Tensor, padding: tuple[int, ...] | None = None) -> Tensor:
    """Correlate with `table` [O, out channels, in channels of a group, *stencil], padding each axis with zeros."""
    chosen, deep = backend_for(u), table.dim() == 7
    features, padding = _oriented(u, deep), padding or (0,) * (2 + deep)
    sources = sphere.sources(table.shape[0], table.shape[3], like=u) if deep else None
    depthwise = table.shape[2] == 1 and table.shape[1] == u.shape[1]
    precision = torch.promote_types(u.dtype, torch.float32)
    if chosen in ("reference", "portable") and depthwise:
        # A blur is subtracted from its input, so it is as exact as the kernels': no autocast, and no TF32 in cuDNN.
        precision = torch.float64 if u.is_cuda and table.shape[0] == 1 else precision
        with torch.autocast(u.device.type, enabled=False) if _autocasting(u) else nullcontext():
            out = reference.correlate(features.to(precision), table.to(precision), padding, sources).to(u.dtype)
    elif chosen != "cpu" and not depthwise:
        # On a GPU, channels are mixed faster by cuDNN's tensor cores, zeros outside the band and all.
        out = reference.correlate(features, table.to(u.dtype), padding, sources)
    elif precision == torch.float32 and _suits_winograd(u, table):
        out = native.winograd(features.to(precision), table.to(precision).contiguous(), *padding).to(u.dtype)
    else:
        features, pad_z = features if chosen == "cuda" else features.to(precision), padding[0] if deep else 0
        out = native.correlate(features, table.to(precision), *padding[-2:], pad_z, sources).to(u.dtype)
    return out if u.dim() == out.dim() else out.squeeze(2)


def _suits_winograd(u: Tensor, table: Tensor) -> bool:
    """It pays from four channels on. It rounds more, and unevenly across a patch, so only training takes it."""
    learning = table.requires_grad and torch.is_grad_enabled()
    return learning and table.shape[4:] == (5, 5) and table.shape[2] == u.shape[1] and min(table.shape[1:3]) >= 4


def _autocasting(u: Tensor) -> bool:
    return not u.is_meta and torch.is_autocast_enabled(u.device.type)


def _on_cpu_kernels(u: Tensor) -> bool:
    return u.dtype in (torch.float32, torch.float64) and backend_for(u) == "cpu"


def divide(u: Tensor, divisor: Tensor) -> Tensor:
    """Every image of u by the one image of `divisor`."""
    return native.divide(as_planes(u), as_planes(divisor)).view(u.shape) if _on_cpu_kernels(u) else u / divisor


def asinh(x: Tensor) -> Tensor:
    if backend_for(x) == "cuda":
        return x.asinh()
    # torch's own is not vectorised on the CPU.
    sign = torch.where(x < 0, -1.0, 1.0)
    return sign * (sign * x + (x * x + 1).sqrt()).log()


def reflect(u: Tensor, margins: list[int]) -> Tensor:
    """Pad the last two or three axes with their mirror images."""
    if u.dim() == 5 and len(margins) == 2 and _on_cpu_kernels(u):
        return native.reflect(u, *margins)
    sides, channels = [margin for margin in reversed(margins) for _ in "ab"], u.shape[1 : -len(margins)]
    return torch.nn.functional.pad(u.flatten(1, len(channels)), sides, "reflect").unflatten(1, channels)


def resample(u: Tensor, size: int) -> Tensor:
    """The nearest neighbours on a grid of size × size."""
    if u.dim() == 5 and _on_cpu_kernels(u):
        return native.resample(u, size, size)
    if backend_for(u) == "portable":  # ONNX's own Resize rounds differently at some sizes
        for axis in (-2, -1):
            step = torch.full((), u.shape[axis], dtype=torch.float32, device=u.device) / size
            u = u.index_select(axis, (torch.arange(size, device=u.device) * step).long())
        return u
    return torch.nn.functional.interpolate(u.flatten(1, -3), size).unflatten(1, u.shape[1:-2])


def regrid(u: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each of the last two or three axes by a constant matrix [after, before]."""
    if _on_cpu_kernels(u):
        return native.regrid(u, *[None] * (3 - len(matrices)), *matrices)
    for matrix in reversed(matrices):
        u = (u @ matrix.T).movedim(-1, -len(matrices))
    return u


def project(u: Tensor) -> Tensor:
    """The maximum over orientations."""
    return native.project(u) if _on_cpu_kernels(u) else u.amax(2)


def lift(images: Tensor, filters: Tensor, bias: Tensor | None = None) -> Tensor:
    """Correlate images with `filters` [out, O, in, *size], each of which turns with the orientation."""
    orientations = filters.shape[1]
    if images.dim() == 4 and orientations % 2 == 0 and _on_cpu_kernels(images):
        half = filters[:, : orientations // 2].to(images.dtype)
        return native.lift(images, half, None if bias is None else bias.to(images.dtype))
    out = correlate(images, filters.flatten(0, 1)[None, :, :, None]).unflatten(1, (-1, orientations))
    return out if bias is None else out + bias.view(-1, *[1] * (out.dim() - 2)).to(out.dtype)
