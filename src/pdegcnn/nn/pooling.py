"""Modules that remove or shrink an axis."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.geometry import stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.ops import dispatch


class Projection(nn.Module):
    """[B, C, O, H, W] → [B, C, H, W], by the maximum or the mean over orientations."""

    def __init__(self, mode: Literal["max", "mean"] = "max") -> None:
        super().__init__()
        if mode not in ("max", "mean"):
            raise ValueError(f"mode must be 'max' or 'mean', not {mode!r}")
        self.mode = mode

    def forward(self, u: Tensor) -> Tensor:
        if u.dim() != 5:
            raise ValueError(f"the input must be [B, C, O, H, W], not {list(u.shape)}")
        return dispatch.project(u) if self.mode == "max" else u.mean(2)


class Resample(nn.Module):
    """Resamples the last two axes to size × size.

    Nearest neighbours, as in the paper, lean toward the top left corner. With `centred`, bilinear interpolation keeps
    the centre of the grid in place, and so commutes with quarter turns.
    """

    def __init__(self, size: int, centred: bool = False) -> None:
        super().__init__()
        self.size, self.centred = size, centred

    def forward(self, u: Tensor) -> Tensor:
        if not self.centred:
            return dispatch.resample(u, self.size)
        return functional.interpolate(u.flatten(1, -3), self.size, mode="bilinear").unflatten(1, u.shape[1:-2])


@constant
def _rings(count: int, height: int, width: int) -> Tensor:
    y, x = ((stencils.offsets(extent) + (extent + 1) % 2 / 2) / (extent / 2) for extent in (height, width))
    radius = torch.hypot(y[:, None], x).flatten() * count
    # The Gaussian tail keeps every ring defined on a grid too coarse to have a point in it.
    return (-2 * (radius[:, None] - torch.arange(count) - 0.5) ** 2).softmax(0)


class RingMeans(nn.Module):
    """[B, C, H, W] → [B, C, rings]: means over soft rings around the centre, which a rotation leaves unchanged."""

    def __init__(self, rings: int) -> None:
        super().__init__()
        self.rings = rings

    def forward(self, u: Tensor) -> Tensor:
        return u.flatten(2) @ _rings(self.rings, u.shape[2], u.shape[3], like=u)
