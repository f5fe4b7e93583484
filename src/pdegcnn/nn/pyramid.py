"""Coarser grids, which give a network context cheaply.

Halving keeps a grid's centre in place whether a side is even or odd, so it commutes with quarter turns and mirrors.
"""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from pdegcnn.geometry.constants import constant
from pdegcnn.nn.residual import Residual
from pdegcnn.ops import dispatch


@constant
def _halving(extent: int) -> Tensor:
    """The matrix [⌈n / 2⌉, n]. A coarse point lies between two fine ones if n is even, and on one if n is odd."""
    fine = torch.eye(extent, dtype=torch.float64)
    if extent % 2:
        fine = (torch.cat((fine[:1], fine)) + torch.cat((fine, fine[-1:]))) / 2
    return (fine[::2] + fine[1::2]) / 2


@constant
def _doubling(extent: int) -> Tensor:
    """Linear interpolation back, [n, ⌈n / 2⌉]."""
    coarse = torch.arange((extent + 1) // 2, dtype=torch.float64)
    places = (torch.arange(extent) - (1 - extent % 2) / 2).clamp(0, 2 * len(coarse) - 2) / 2
    return (1 - (places[:, None] - coarse).abs()).clamp(min=0)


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
        return u + dispatch.regrid(change, [_doubling(extent, like=change) for extent in u.shape[-self.axes :]])
