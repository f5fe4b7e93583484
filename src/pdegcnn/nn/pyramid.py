"""Coarser grids, which give a network context cheaply.

Halving keeps a grid's centre in place whether a side is even or odd, so it commutes with quarter turns and mirrors.
"""

import torch
from torch import Tensor, nn

from pdegcnn.nn.residual import Residual


class Halve(nn.Module):
    """Averages the last `axes` axes down to ⌈n / 2⌉ points each."""

    def __init__(self, axes: int) -> None:
        super().__init__()
        self.axes = axes

    def forward(self, u: Tensor) -> Tensor:
        for axis in range(-self.axes, 0):
            if u.shape[axis] % 2:  # the n + 1 points halfway between its own
                before, after = _neighbours(u, axis)
                u = torch.cat((before + u, 2 * after.narrow(axis, -1, 1)), axis) / 2
            first, second = u.unflatten(axis, (-1, 2)).unbind(axis)
            u = first + second
        return u / 2**self.axes


class Coarse(Residual):
    """u + `modules` applied on a grid of half the size, and interpolated back. Nested, these make a U-Net."""

    def __init__(self, axes: int, modules: dict[str, nn.Module]) -> None:
        super().__init__(nn.Sequential())
        self.axes = axes
        for name, module in ({"halve": Halve(axes)} | modules).items():
            self.block.add_module(name, module)

    def add(self, u: Tensor, change: Tensor) -> Tensor:
        for axis in range(-1, -self.axes - 1, -1):
            odd, (before, after) = u.shape[axis] % 2, _neighbours(change, axis)
            pairs = change.lerp(before, (1 - odd) / 4), change.lerp(after, (1 + odd) / 4)
            change = torch.stack(pairs, axis).flatten(axis - 1, axis)
            change = change.narrow(axis, 0, u.shape[axis]) if odd else change
        return change.add_(u) if change.is_contiguous() and not change.requires_grad else u + change


def _neighbours(u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Each point's on either side. At an end, that is the point itself."""
    count = u.shape[axis]
    padded = torch.cat((u.narrow(axis, 0, 1), u, u.narrow(axis, -1, 1)), axis)
    return padded.narrow(axis, 0, count), padded.narrow(axis, 2, count)
