"""Modules that remove or shrink an axis."""

import functools
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.geometry import sphere, stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.ops import dispatch


class Projection(nn.Module):
    """Reduces [B, C, O, ...] to [B, C, ...], by the maximum or the mean over orientations."""

    def __init__(self, mode: Literal["max", "mean"] = "max") -> None:
        super().__init__()
        if mode not in ("max", "mean"):
            raise ValueError(f"mode must be 'max' or 'mean', not {mode!r}")
        self.mode = mode

    def forward(self, u: Tensor) -> Tensor:
        if u.dim() not in (5, 6):
            raise ValueError(f"the input must be [B, C, O, H, W] or [B, C, O, D, H, W], not {list(u.shape)}")
        if self.mode == "max":
            return dispatch.project(u)
        return (
            u.mean(2)
            if u.dim() == 5
            else (u * sphere.quadrature_weights(u.shape[2], like=u)[:, None, None, None]).sum(2)
        )


class ChannelDropout(nn.Dropout):
    """Drops whole channels, for features with more axes than torch's own modules take."""

    def forward(self, u: Tensor) -> Tensor:
        return torch.feature_dropout(u, self.p, self.training)


class Resample(nn.Module):
    """Resamples each of the last `axes` axes to `size` points.

    Nearest neighbours, as in the paper, lean toward the top left corner. With `centred`, bilinear interpolation keeps
    the centre of the grid in place, and so commutes with quarter turns.
    """

    def __init__(self, size: int, centred: bool = False, axes: int = 2) -> None:
        super().__init__()
        self.size, self.centred, self.axes = size, centred, axes

    def forward(self, u: Tensor) -> Tensor:
        if not self.centred and self.axes == 2:
            return dispatch.resample(u, self.size)
        linear = "bilinear" if self.axes == 2 else "trilinear"
        mode = linear if self.centred else "nearest"
        out = functional.interpolate(u.flatten(1, -self.axes - 1), self.size, mode=mode)
        return out.unflatten(1, u.shape[1 : -self.axes])


@constant
def _rings(count: int, *size: int) -> Tensor:
    """Returns the weights [points, count] that average a grid of that size over each of `count` soft rings."""
    axes = (stencils.offsets(extent) / (extent / 2) for extent in size)
    radius = functools.reduce(lambda outer, inner: torch.hypot(outer[..., None], inner), axes).flatten() * count
    # The Gaussian tail keeps every ring defined on a grid too coarse to have a point in it.
    return (-2 * (radius[:, None] - torch.arange(count) - 0.5) ** 2).softmax(0)


class RingMeans(nn.Module):
    """Pools [B, C, ...] to [B, C, rings], by rotation-invariant means over soft rings or shells about the centre."""

    def __init__(self, rings: int) -> None:
        super().__init__()
        self.rings = rings

    def forward(self, u: Tensor) -> Tensor:
        return u.flatten(2) @ _rings(self.rings, *u.shape[2:], like=u)


class MeanAndMax(nn.Module):
    """Pools [B, C, ...] to [B, C, 2], by the global mean and the global maximum of each channel."""

    def forward(self, u: Tensor) -> Tensor:
        return torch.stack((u.flatten(2).mean(2), u.flatten(2).amax(2)), 2)
