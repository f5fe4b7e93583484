"""How many points away an input can still change an output."""

import math
from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from pdegcnn import nn as ours
from pdegcnn.common.console import notice
from pdegcnn.models.inputs import InputStage
from pdegcnn.nn.chain import chain
from pdegcnn.nn.pooling import ChannelDropout
from pdegcnn.nn.residual import Residual

_POINTWISE = (
    *(ours.BatchNorm, ours.MixNorm, ours.Projection, ChannelDropout, nn.BatchNorm2d, nn.BatchNorm3d),
    *(nn.ReLU, nn.GELU, nn.SiLU, nn.Dropout2d, nn.Dropout3d, nn.Identity),
)
_PROBES = {2: (64, 128, 256), 3: (16, 32)}  # their lengths, by the number of axes


def reach(modules: Sequence[nn.Module], like: Tensor, axes: int) -> int:
    """Of modules in a row, in eval mode. It is added up if they are all of known kinds, and measured otherwise."""
    known = _total(modules)
    return _measured(modules, like, axes) if math.isnan(known) else math.ceil(min(known, 2**30))


def _total(modules: Iterable[nn.Module], t: float = 1.0) -> float:
    return sum(_stated(module, t) for module in modules)


def _stated(module: nn.Module, t: float) -> float:
    """NaN for a module that may do anything."""
    match module:
        case nn.Sequential() if type(module).forward is nn.Sequential.forward:
            return _total(module)
        case _ if type(module) in _POINTWISE:
            return 0
        case ours.Term() if _states_its_reach(type(module)):
            return module.reach(t)
        case _ if not type(module).__module__.startswith(("pdegcnn.", "torch.nn.")):
            return math.nan
        case InputStage():
            return module.reach
        case Residual() if type(module) is Residual:
            return _total([module.block])
        case ours.Splitting():
            return module.iterations * _total(module.terms, module.time / module.iterations)
        case ours.GroupConv():
            return max(module.kernel_size[-2:] if module.space == "m2" else module.kernel_size) // 2
        case ours.Lift() | ours.CakeLift():
            return module.kernel_size // 2
        case nn.Conv2d() | nn.Conv3d() if set(module.stride) == {1} and module.padding_mode != "circular":
            return max(module.dilation) * (max(module.kernel_size) // 2)
    return math.nan


def _states_its_reach(kind: type) -> bool:
    """A reach that was inherited says nothing about a new `forward`."""
    return "reach" in next(vars(base) for base in kind.__mro__ if {"reach", "forward"} & vars(base).keys())


def _measured(modules: Sequence[nn.Module], like: Tensor, axes: int) -> int:
    """By how far a plane of NaN spreads."""

    def spread(axis: int, length: int) -> int:
        probe = like.new_zeros(1, *like.shape[1:-axes], *[length] * (axes - 1), 2 * length + 1)
        probe[..., length] = math.nan
        out = chain(probe.transpose(axis, -1), *modules).transpose(axis, -1)
        places = out.isnan().flatten(0, -2).any(0).nonzero()
        return int((places - length).abs().max()) if len(places) else length

    for length in _PROBES[axes]:
        distance = max(spread(axis, length) for axis in range(-axes, 0))
        if distance < min(length // 2 + 16, 3 * length // 4):  # or part of the spread may have left the probe
            return distance
    notice(f"The network may see further than {distance} pixels, so tiles may differ from the whole image.")
    return distance
