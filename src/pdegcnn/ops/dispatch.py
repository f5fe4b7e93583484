"""Runs each operator on the backend of its input's device: a native kernel, or the pure-torch reference.

Features on ℝ² and ℝ³ are passed to the kernels with an orientation axis of length 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pdegcnn.geometry import sphere
from pdegcnn.ops import reference
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native
from pdegcnn.ops.shifts import Shift
from pdegcnn.ops.tables import Sorted, without_autocast


def _oriented(u: Tensor, in_volume: bool) -> Tensor:
    """Adds an orientation axis to features on ℝ², or on ℝ³ if `in_volume`, and leaves others as they are."""
    return u if u.dim() == (6 if in_volume else 5) else u.unsqueeze(2)


def as_planes(u: Tensor) -> Tensor:
    """Reshapes features on any space to [B, C, planes, H, W], for operators that treat all planes alike."""
    return u.unsqueeze(2) if u.dim() == 4 else u.flatten(2, -3)


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


class Evolution(NamedTuple):
    """The tables of a shift, a dilation and an erosion, as the kernels take them. Absent ones are None."""

    tables: tuple[Tensor | None, ...]  # the three tensors of a Shift, then the costs of dilation and erosion
    taps: tuple[Tensor | None, ...]  # the order of the taps of both costs, if they are sorted
    sources: Tensor | None  # only in a volume; see `sphere.sources`

    @classmethod
    def of(
        cls,
        u: Tensor,
        shift: Shift | None = None,
        dilation: Tensor | Sorted | None = None,
        erosion: Tensor | Sorted | None = None,
    ) -> "Evolution":
        """Arranges the given tables for features like u."""
        (dilation, dilation_taps), (erosion, erosion_taps) = _unpack(dilation), _unpack(erosion)
        costs = erosion if dilation is None else dilation
        if costs is None:
            in_volume, layers = shift is not None and shift.steps.dim() == 2, 1
        else:
            in_volume, layers = costs.dim() == 6, costs.shape[2]
        orientations = u.shape[2] if u.dim() == 6 else 1
        sources = sphere.sources(orientations, layers, like=u) if in_volume else None
        return cls((*(shift or (None,) * 3), dilation, erosion), (dilation_taps, erosion_taps), sources)

    def orient(self, u: Tensor) -> Tensor:
        return _oriented(u, self.sources is not None)

    def apply(self, features: Tensor, record: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Runs the native kernel. Returns the result and, with `record`, the argmax taps of dilation and erosion."""
        if backend_for(features) == "cuda":
            return native.evolve_sorted(features, *self.tables, record, *self.taps, self.sources)
        return native.evolve(features, *self.tables, record, self.sources)


def evolve(
    u: Tensor,
    shift: Shift | None = None,
    dilation: Tensor | Sorted | None = None,
    erosion: Tensor | Sorted | None = None,
) -> Tensor:
    """Applies a shift, then a dilation, then an erosion, in one pass over the features. Each of them is optional."""
    backend, pde = backend_for(u), Evolution.of(u, shift, dilation, erosion)
    features = pde.orient(u if backend == "cuda" else u.to(torch.promote_types(u.dtype, torch.float32)))
    if backend == "reference":
        out = reference.evolve(features, shift, pde.tables[3], pde.tables[4], pde.sources)
    else:
        record = needs_gradient(u, *pde.tables) or torch.jit.is_tracing()  # a trace serves both modes
        out = pde.apply(features, record)[0]
    return (out if u.dim() == out.dim() else out.squeeze(2)).to(u.dtype)


def _unpack(costs: Tensor | Sorted | None) -> tuple[Tensor | None, Tensor | None]:
    return (costs.costs, costs.taps) if isinstance(costs, Sorted) else (costs, None)


def correlate(u: Tensor, table: Tensor, padding: tuple[int, ...] | None = None) -> Tensor:
    """Correlates u with `table` [O, out channels, in channels of a group, *stencil], padding each axis with zeros."""
    backend, in_volume = backend_for(u), table.dim() == 7
    features, padding = _oriented(u, in_volume), padding or (0,) * (table.dim() - 4)
    sources = sphere.sources(table.shape[0], table.shape[3], like=u) if in_volume else None
    depthwise = table.shape[2] == 1 and table.shape[1] == u.shape[1]
    precision = torch.promote_types(u.dtype, torch.float32)
    if backend in ("reference", "portable") and depthwise:
        # A blur may be subtracted from its input, so it must be as exact as the kernels': no autocast, and no TF32.
        precision = torch.float64 if u.is_cuda and table.shape[0] == 1 else precision
        with without_autocast(u):
            out = reference.correlate(features.to(precision), table.to(precision), padding, sources).to(u.dtype)
    elif backend != "cpu" and not depthwise:
        # On a GPU, cuDNN's tensor cores mix channels faster, even though they also multiply zeros outside the stencil.
        out = reference.correlate(features, table.to(u.dtype), padding, sources)
    elif precision == torch.float32 and not in_volume and suits_winograd(u, table[0, :, :, 0]):
        out = native.winograd(features.to(precision), table.to(precision).contiguous(), *padding).to(u.dtype)
    else:
        features = features if backend == "cuda" else features.to(precision)
        pad_z = padding[0] if in_volume else 0
        out = native.correlate(features, table.to(precision), *padding[-2:], pad_z, sources).to(u.dtype)
    return out if u.dim() == out.dim() else out.squeeze(2)


def suits_winograd(u: Tensor, filters: Tensor) -> bool:
    """Returns whether Winograd's kernel should apply `filters` [out, in, height, width] to u [B, in, ...].

    It is faster from four channels on. It rounds more, and unevenly across a patch, so only training uses it.
    """
    fits = filters.shape[1:] == (u.shape[1], 5, 5) and min(filters.shape[:2]) >= 4
    return fits and needs_gradient(filters)


def _on_cpu_kernels(u: Tensor) -> bool:
    return u.dtype in (torch.float32, torch.float64) and backend_for(u) == "cpu"


def divide(u: Tensor, divisor: Tensor) -> Tensor:
    """Divides every image of the batch u by `divisor`, which is a batch of one."""
    return native.divide(as_planes(u), as_planes(divisor)).view(u.shape) if _on_cpu_kernels(u) else u / divisor


def asinh(x: Tensor) -> Tensor:
    if backend_for(x) == "cuda":
        return x.asinh()
    # torch's own is not vectorised on the CPU.
    sign = torch.where(x < 0, -1.0, 1.0)
    return sign * (sign * x + (x * x + 1).sqrt()).log()


def reflect(u: Tensor, margins: list[int]) -> Tensor:
    """Pads the last two or three axes of u by reflection, with one margin for each axis."""
    if len(margins) == 2 and _on_cpu_kernels(u):
        out = native.reflect(as_planes(u), *margins)
        return out.squeeze(2) if u.dim() == 4 else out
    if torch.are_deterministic_algorithms_enabled() and needs_gradient(u):  # torch's own backward then raises on CUDA
        for axis, margin in enumerate(margins, -len(margins)):
            before, after = u.narrow(axis, 1, margin), u.narrow(axis, u.shape[axis] - 1 - margin, margin)
            u = torch.cat((before.flip(axis), u, after.flip(axis)), axis)
        return u
    sides, channels = reference.both_sides(margins), u.shape[1 : -len(margins)]
    return torch.nn.functional.pad(u.flatten(1, len(channels)), sides, "reflect").unflatten(1, channels)


def resample(u: Tensor, size: int) -> Tensor:
    """Resamples the last two axes of u to size × size points, by nearest neighbours."""
    if u.dim() == 5 and _on_cpu_kernels(u):
        return native.resample(u, size, size)
    if backend_for(u) == "portable":  # ONNX's own Resize rounds differently at some sizes
        for axis in (-2, -1):
            step = torch.full((), u.shape[axis], dtype=torch.float32, device=u.device) / size
            u = u.index_select(axis, (torch.arange(size, device=u.device) * step).long())
        return u
    return torch.nn.functional.interpolate(u.flatten(1, -3), size).unflatten(1, u.shape[1:-2])


def regrid(u: Tensor, matrices: list[Tensor], addend: Tensor | None = None) -> Tensor:
    """Multiplies each of the last two or three axes by a constant matrix [after, before], and adds `addend`."""
    if _on_cpu_kernels(u):
        depth = matrices[0] if len(matrices) == 3 else None
        if addend is None or (addend.dtype == u.dtype and addend.is_contiguous()):
            return native.regrid(u, depth, *matrices[-2:], addend)
        u = native.regrid(u, depth, *matrices[-2:])
    else:
        for matrix in reversed(matrices):
            u = (u @ matrix.T).movedim(-1, -len(matrices))
    return u if addend is None else addend + u


def project(u: Tensor) -> Tensor:
    """Returns the maximum over orientations: [B, C, O, ...] → [B, C, ...]."""
    return native.project(u) if _on_cpu_kernels(u) else u.amax(2)


def lift(images: Tensor, filters: Tensor, bias: Tensor | None = None, relu: bool = False, stride: int = 1) -> Tensor:
    """Correlates padded images [B, in, ...] with the rotated `filters` [out, O, in, *size], to [B, out, O, ...]."""
    if _has_lift_kernel(images, filters):
        table, order = _one_of_each_pair(filters)
        bias = None if bias is None else bias.to(images.dtype)
        return native.lift(images, table.to(images.dtype), bias, relu, stride, order)
    if stride == 1:
        out = correlate(images, filters.flatten(0, 1)[None, :, :, None]).unflatten(1, filters.shape[:2])
    else:
        out = reference.strided_lift(images, filters.to(images.dtype))
    return _add_bias(out, bias, relu)


def transposed_lift(u: Tensor, filters: Tensor, margin: int) -> Tensor:
    """Applies the transpose of the lift with stride 2 to u [B, out, O, ...], and crops `margin` from every edge."""
    if _has_lift_kernel(u, filters):
        table, order = _one_of_each_pair(filters)
        return native.lift_transposed(u, table.to(u.dtype), 2, margin, order)
    return reference.transposed_lift(u, filters.to(u.dtype), margin)


def _has_lift_kernel(u: Tensor, filters: Tensor) -> bool:
    """The kernels need each orientation's opposite, whose filter they derive from its own."""
    return filters.shape[1] % 2 == 0 and _on_cpu_kernels(u)


def _one_of_each_pair(filters: Tensor) -> tuple[Tensor, list[int]]:
    """Returns the filters of half of the orientations, and a list of those orientations and then of their opposites."""
    orientations = filters.shape[1]
    if filters.dim() == 5:
        return filters[:, : orientations // 2], list(range(orientations))
    order = sphere.in_opposite_halves(orientations)
    return filters[:, order[: orientations // 2]], order


def _add_bias(out: Tensor, bias: Tensor | None, relu: bool) -> Tensor:
    out = out if bias is None else out.add_(bias.view(-1, *[1] * (out.dim() - 2)).to(out.dtype))
    return out.relu_() if relu else out
