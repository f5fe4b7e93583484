"""Where the taps of a stencil lie, as seen from the group."""

import math

import torch
from torch import Tensor

from pdegcnn.geometry import se2
from pdegcnn.geometry.constants import constant

Size = tuple[int, int, int]  # orientations, height, width


def fit(size: Size, orientations: int) -> Size:
    """Cut a stencil to half a turn on either side: further taps would reach the same points the long way round."""
    return min(size[0], orientations // 2 * 2 + 1), size[1], size[2]


def offsets(extent: int) -> Tensor:
    return torch.arange(extent, dtype=torch.float64) - extent // 2


def coordinates(orientations: int, size: Size) -> Tensor:
    """c = log(q⁻¹p) for an output point p at each orientation and its input point q at each tap: [3, O, *size]."""
    step = 2 * math.pi / orientations
    theta, turn, dy, dx = torch.meshgrid(
        se2.angles(orientations), offsets(size[0]) * step, offsets(size[1]), offsets(size[2]), indexing="ij"
    )
    x, y = se2.rotate(-dx, -dy, -(theta + turn))
    return se2.log(torch.stack((x, y, -turn), -1)).movedim(-1, 0)


@constant
def _monomials(orientations: int, size: Size, dimension: int, full: bool) -> Tensor:
    c = coordinates(orientations, size)[:dimension]
    return (c[:, None] * c[None]).flatten(0, 1) if full else c * c


def squared_distance(metric: Tensor, orientations: int, size: Size) -> Tensor:
    """ρ² at each tap, [C, O, *size], from a diagonal metric [C, d] or a full one [C, d, d]."""
    monomials = _monomials(orientations, size, metric.shape[1], metric.dim() == 3, like=metric)
    # Not a matrix product, which autocast and TF32 would round.
    return (metric.flatten(1)[:, :, None, None, None, None] * monomials).sum(1)


@constant
def shares(orientations: int, extent: int) -> Tensor:
    """What each orientation tap counts for in a sum, [extent, 1, 1]. Those at +π and −π are one point, so half each."""
    return (1 - (2 * offsets(extent).abs() == orientations).double() / 2)[:, None, None]
