"""A network's receptive field and stride, which say how an image can be cut into tiles without changing the result.

The reach is added up for modules of known kinds, whose stride is 1. For any other module, both are measured.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pdegcnn import nn as pde_nn
from pdegcnn.errors import RunError
from pdegcnn.models.inputs import InputStage
from pdegcnn.models.outputs import finest
from pdegcnn.nn.chain import chain
from pdegcnn.nn.pooling import ChannelDropout
from pdegcnn.nn.pose import LearnedPose
from pdegcnn.nn.residual import Residual

LARGEST_STRIDE = 64  # that is tried when measuring
_PROBE_SIDES = {2: (64, 128, 256), 3: (16, 32, 64)}  # by the number of axes; the next is tried if one is too small


_POINTWISE = (
    *(pde_nn.BatchNorm, pde_nn.MixNorm, pde_nn.Projection, ChannelDropout, nn.BatchNorm2d, nn.BatchNorm3d),
    *(nn.ReLU, nn.GELU, nn.SiLU, nn.Dropout2d, nn.Dropout3d, nn.Identity, LearnedPose),
)


class ReceptiveField(NamedTuple):
    """An output depends on inputs up to `reach` points away. Cropping a multiple of `stride` changes nothing else."""

    reach: int
    stride: int = 1


def receptive_field(modules: Sequence[nn.Module], like: Tensor, axes: int) -> ReceptiveField | None:
    """Return the receptive field of modules in a row, in eval mode, for an input with the shape of `like`.

    The last `axes` axes are spatial. The result is None if tiles would differ from the whole image, as they do under
    instance normalisation or global pooling.
    """
    known_reach = _add_up(modules)
    if not math.isnan(known_reach):
        return ReceptiveField(math.ceil(min(known_reach, 2**30)))
    measured_reach = _measure_reach(modules, like, axes)
    if measured_reach is None:
        return None
    stride = 1
    while stride <= LARGEST_STRIDE:
        # The reach was measured at one position, and varies with the position and the size by less than the stride.
        field = ReceptiveField(measured_reach + 2 * (stride - 1), stride)
        if all(_crops_agree(modules, like, axes, axis, field) for axis in range(-axes, 0)):
            return field
        stride *= 2
    return None


def _add_up(modules: Iterable[nn.Module], t: float = 1.0) -> float:
    """Return the reach of modules in a row, where terms evolve for a time t. It is NaN if any is of an unknown kind."""
    return sum(_known_reach(module, t) for module in modules)


def _known_reach(module: nn.Module, t: float) -> float:
    """Return the reach of a module with a stride of 1, or NaN for one that may do anything."""
    if isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
        return _add_up(module)
    if type(module) in _POINTWISE:
        return 0
    if isinstance(module, pde_nn.Term) and _states_its_reach(type(module)):
        return module.reach(t)
    if not type(module).__module__.startswith(("pdegcnn.", "torch.nn.")):  # a subclass may have its own forward
        return math.nan
    match module:
        case InputStage():
            return module.reach
        case Residual() if type(module) is Residual:
            return _add_up([module.block])
        case pde_nn.Splitting():
            return module.iterations * _add_up(module.terms, module.time / module.iterations)
        case pde_nn.GroupConv():
            return max(module.kernel_size[-2:] if module.space == "m2" else module.kernel_size) // 2
        case pde_nn.Lift() | pde_nn.CakeLift():
            return module.kernel_size // 2
        case nn.Conv2d() | nn.Conv3d() if set(module.stride) == {1} and module.padding_mode != "circular":
            return max(module.dilation) * (max(module.kernel_size) // 2)
    return math.nan


def _states_its_reach(kind: type) -> bool:
    """Return whether the class defines `reach` no earlier than `forward`: a new `forward` may reach further."""
    latest = next(vars(base) for base in kind.__mro__ if {"reach", "forward"} & vars(base).keys())
    return "reach" in latest


def _measure_reach(modules: Sequence[nn.Module], like: Tensor, axes: int) -> int | None:
    """Return how far a slab of NaN spreads along any axis, or None if it spreads too far to tell."""
    for side in _PROBE_SIDES[axes]:
        limit = min(side // 2 + 16, 3 * side // 4)  # beyond which part of the spread may have left the probe
        distances = []
        for axis in range(-axes, 0):
            distances.append(_spread(modules, like, axes, axis, side))
            if distances[-1] >= limit:
                break
        else:
            return max(distances)
    return None


def _spread(modules: Sequence[nn.Module], like: Tensor, axes: int, axis: int, side: int) -> int:
    """Return how far NaN spreads along `axis` from a slab with `side` points on either side of it."""
    thickness = side // 2  # so that subsampling cannot skip it
    probe = like.new_zeros(1, *like.shape[1:-axes], *[side] * (axes - 1), 2 * side + thickness)
    probe[..., side : side + thickness] = math.nan
    output = _apply_along(modules, probe, axes, axis)
    if output is None or not output.isnan().any():
        return side
    positions = output.isnan().flatten(0, -2).any(0).nonzero()
    return max(side - int(positions.min()), int(positions.max()) - (side + thickness - 1), 0)


def _crops_agree(modules: Sequence[nn.Module], like: Tensor, axes: int, axis: int, field: ReceptiveField) -> bool:
    """Return whether cropping one stride off either end of `axis` leaves the output as it was, beyond the reach."""
    margin, stride = field.reach + field.stride, field.stride
    length = 2 * margin + 2 * max(stride, 8)
    length += (like.shape[axis] - length) % LARGEST_STRIDE  # so that it is halved with the same remainders
    shape = 1, *like.shape[1:-axes], *[max(_PROBE_SIDES[axes][0], stride)] * (axes - 1), length
    probe = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(like)

    whole = _apply_along(modules, probe, axes, axis)
    late = _apply_along(modules, probe[..., stride:], axes, axis)
    early = _apply_along(modules, probe[..., :-stride], axes, axis)
    if whole is None or late is None or early is None:
        return False
    errors = (late - whole[..., stride:])[..., field.reach :], (early - whole[..., :-stride])[..., : length - margin]
    tolerance = 100 * torch.finfo(torch.promote_types(like.dtype, torch.float32)).eps * whole.abs().max()
    return all(bool(error.abs().max() <= tolerance) for error in errors)


def _apply_along(modules: Sequence[nn.Module], probe: Tensor, axes: int, axis: int) -> Tensor | None:
    """Apply the modules with the probe's last axis in the place of `axis`. Return None unless they keep its size."""
    u = probe.transpose(axis, -1).clone(memory_format=torch.contiguous_format)  # a module may work in place
    try:
        output = finest(chain(u, *modules))
    except RunError:  # the backend's
        raise
    except Exception:  # somebody else's network may refuse this size in any way
        return None
    return output.transpose(axis, -1) if output.shape[-axes:] == u.shape[-axes:] else None
