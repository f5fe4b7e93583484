"""Linear maps onto M₂: the lifts and the group convolution."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.geometry import filters
from pdegcnn.ops import dispatch
from pdegcnn.ops.tables import KernelSize, stencil_size

Padding = Literal["same", "valid"]


def check_padding(padding: Padding) -> Padding:
    if padding not in ("same", "valid"):
        raise ValueError(f"padding must be 'same' or 'valid', not {padding!r}")
    return padding


def _pad(u: Tensor, size: Sequence[int], padding: Padding) -> Tensor:
    """Reflect u at its edges if it is to keep its size under a kernel of that `size`."""
    rows, columns = size[-2] // 2, size[-1] // 2
    least = (rows + 1, columns + 1) if padding == "same" else size[-2:]
    if u.shape[-2] < least[0] or u.shape[-1] < least[1]:
        raise ValueError(f"the kernel needs at least {least[0]}×{least[1]} pixels, not {u.shape[-2]}×{u.shape[-1]}")
    if padding == "valid" or not (rows or columns):
        return u
    return functional.pad(u.flatten(1, -3), (columns, columns, rows, rows), "reflect").unflatten(1, u.shape[1:-2])


def _check_input(u: Tensor, channels: int, axes: str) -> None:
    if u.dim() != len(axes) + 2 or u.shape[1] != channels:
        raise ValueError(f"the input must be [B, {channels}, {', '.join(axes)}], not {list(u.shape)}")


def _spline_coefficients(*shape: int) -> nn.Parameter:
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(shape), gain=nn.init.calculate_gain("relu")))


def _sample(coefficients: Tensor, orientations: int) -> Tensor:
    """[out, in, *stencil] → [O, out, in, *stencil]."""
    size = tuple(coefficients.shape[2:])
    sampling = filters.spline_sampling(orientations, size, like=coefficients)
    return torch.einsum("otc,mkc->omkt", sampling, coefficients.flatten(2)).unflatten(3, size)


class Lift(nn.Module):
    """Images [B, in, H, W] → orientation scores [B, out, O, H, W], by turned copies of trainable B-spline filters."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 7,
        orientations: int = 8,
        padding: Padding = "same",
    ) -> None:
        super().__init__()
        self.orientations, self.padding = orientations, check_padding(padding)
        self.weight = _spline_coefficients(out_channels, in_channels, *stencil_size(kernel_size, 2)[1:])

    def filters(self) -> Tensor:
        """[out, O, in, k, k]"""
        return _sample(self.weight.unsqueeze(2), self.orientations).squeeze(3).transpose(0, 1)

    def forward(self, images: Tensor) -> Tensor:
        return self._affine(images)

    def _affine(self, images: Tensor, gain: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        """The lift, with a gain and a bias for each channel."""
        _check_input(images, self.weight.shape[1], "HW")
        filters = self.filters() if gain is None else self.filters() * gain[:, None, None, None, None]
        return dispatch.lift(_pad(images, self.weight.shape, self.padding), filters, bias)


class CakeLift(nn.Module):
    """Images [B, C, H, W] → their invertible orientation scores [B, C, O, H, W]. It has no parameters.

    The sum over orientations restores an image that has no frequencies near the grid's limit.
    """

    def __init__(self, kernel_size: int = 15, orientations: int = 8, padding: Padding = "same") -> None:
        super().__init__()
        self.kernel_size = stencil_size(kernel_size, 2)[1]
        self.orientations, self.padding = orientations, check_padding(padding)

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4:
            raise ValueError(f"the input must be [B, C, H, W], not {list(images.shape)}")
        wavelets = filters.cake_wavelets(self.orientations, self.kernel_size, like=images)
        table = wavelets.repeat(images.shape[1], 1, 1)[None, :, None, None]
        return dispatch.correlate(_pad(images, table.shape, self.padding), table).unflatten(1, (-1, self.orientations))


class GroupConv(nn.Module):
    """The SE(2) convolution [B, in, O, H, W] → [B, out, O, H, W], with B-spline kernels and no bias."""

    def __init__(
        self, in_channels: int, out_channels: int, kernel_size: KernelSize = 5, padding: Padding = "same"
    ) -> None:
        super().__init__()
        self.padding = check_padding(padding)
        self.weight = _spline_coefficients(out_channels, in_channels, *stencil_size(kernel_size, 3))

    def forward(self, u: Tensor) -> Tensor:
        _check_input(u, self.weight.shape[1], "OHW")
        return dispatch.correlate(_pad(u, self.weight.shape, self.padding), _sample(self.weight, u.shape[2]))
