"""Coarser grids, which give a network context cheaply.

Halving keeps a grid's centre in place whether a side is even or odd, so it commutes with quarter turns and mirrors.
"""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from pdegcnn.geometry.constants import constant
from pdegcnn.nn.residual import Residual
from pdegcnn.ops import dispatch


def _tents(extent: int, radius: int) -> Tensor:
    """[⌈n / 2⌉, n], about each coarse point. That lies between two fine ones if n is even, and on one if n is odd."""
    centres = (4 * torch.arange((extent + 1) // 2) + (1 - extent % 2)).double() / 2
    return (radius - (torch.arange(extent) - centres[:, None]).abs()).relu()


@constant
def _halving(extent: int) -> Tensor:
    weights = _tents(extent, 1 + extent % 2)
    return weights / weights.sum(1, keepdim=True)


@constant
def _doubling(extent: int) -> Tensor:
    """Linear interpolation back."""
    weights = _tents(extent, 2).T
    return weights / weights.sum(1, keepdim=True)


class Halve(nn.Module):
    """Averages the last `axes` axes down to ⌈n / 2⌉ points each."""

    def __init__(self, axes: int) -> None:
        super().__init__()
        self.axes = axes

    def forward(self, u: Tensor) -> Tensor:
        return dispatch.regrid(u, [_halving(extent, like=u) for extent in u.shape[-self.axes :]])


class Coarse(Residual):
    """u + `modules` applied on a grid of half the size, and interpolated back. Nested, these make a U-Net."""

    def __init__(self, axes: int, modules: dict[str, nn.Module]) -> None:
        super().__init__(nn.Sequential(OrderedDict({"halve": Halve(axes)} | modules)))
        self.axes = axes

    def add(self, u: Tensor, change: Tensor) -> Tensor:
        fine = dispatch.regrid(change, [_doubling(extent, like=change) for extent in u.shape[-self.axes :]])
        return fine.add_(u) if fine.is_contiguous() and fine.dtype == u.dtype else u + fine
