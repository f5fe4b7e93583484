"""Coarser grids, which give a network context cheaply.

Halving keeps a grid's centre in place whether a side is even or odd, so it commutes with quarter turns and mirrors.
"""

from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.geometry.constants import constant
from pdegcnn.nn.residual import Residual
from pdegcnn.ops import dispatch


def _triangles(extent: int, radius: int) -> Tensor:
    """Returns triangular weights [⌈n / 2⌉, n] about each coarse point, for an axis of n fine points.

    A coarse point lies between two fine ones if n is even, and on one if n is odd.
    """
    centres = (4 * torch.arange((extent + 1) // 2) + (1 - extent % 2)).double() / 2
    return (radius - (torch.arange(extent) - centres[:, None]).abs()).relu()


@constant
def _halving(extent: int) -> Tensor:
    """Returns the matrix [⌈n / 2⌉, n] that averages an axis down to the coarse grid."""
    weights = _triangles(extent, 1 + extent % 2)
    return weights / weights.sum(1, keepdim=True)


@constant
def _doubling(extent: int) -> Tensor:
    """Returns the matrix [n, ⌈n / 2⌉] that interpolates an axis linearly back to the fine grid."""
    weights = _triangles(extent, 2).T
    return weights / weights.sum(1, keepdim=True)


def _suits_torch(u: Tensor, sides: Sequence[int]) -> bool:
    """Returns whether u is a CPU image in `channels_last`, and the fine grid's `sides` are even.

    torch's own pooling and interpolation then give the same values as the matrices, and keep that layout.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not u.is_cpu or u.dim() != 4 or u.is_contiguous():
        return False
    return u.is_contiguous(memory_format=torch.channels_last) and all(side % 2 == 0 for side in sides)


class Halve(nn.Module):
    """Averages the last `axes` axes down to ⌈n / 2⌉ points each."""

    def __init__(self, axes: int) -> None:
        super().__init__()
        self.axes = axes

    def forward(self, u: Tensor) -> Tensor:
        sides = u.shape[-self.axes :]
        if _suits_torch(u, sides):
            return functional.avg_pool2d(u, 2)
        return dispatch.regrid(u, [_halving(side, like=u) for side in sides])


class Coarse(Residual):
    """Applies `modules` on a grid of half the size, interpolates back, and adds u. Nested, these make a U-Net."""

    def __init__(self, axes: int, modules: dict[str, nn.Module]) -> None:
        super().__init__(nn.Sequential(OrderedDict({"halve": Halve(axes)} | modules)))
        self.axes = axes

    def add(self, u: Tensor, change: Tensor) -> Tensor:
        sides = u.shape[-self.axes :]
        if _suits_torch(change, sides):
            return u + functional.interpolate(change, sides, mode="bilinear")
        return dispatch.regrid(change, [_doubling(side, like=change) for side in sides], addend=u)
