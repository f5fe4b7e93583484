"""Linear maps onto M₂ and M₃: the lifts and the group convolution."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from pdegcnn.geometry import filters, sphere
from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.ops import dispatch
from pdegcnn.ops.tables import KernelSize, stencil_size

Padding = Literal["same", "valid"]


def check_padding(padding: Padding) -> Padding:
    if padding not in ("same", "valid"):
        raise ValueError(f"padding must be 'same' or 'valid', not {padding!r}")
    return padding


def _is_m3(space: Space) -> bool:
    """Returns whether the space is M₃ rather than M₂, and refuses any other."""
    if not traits(space).oriented:
        raise ValueError(f"space must be 'm2' or 'm3', not {space!r}")
    return space == "m3"


def _pad(u: Tensor, size: Sequence[int], padding: Padding) -> Tensor:
    """Pads u by reflection if `padding` is "same", so that a kernel of that spatial `size` keeps its shape."""
    axes, margins = len(size), [extent // 2 for extent in size]
    least = [margin + 1 for margin in margins] if padding == "same" else size
    if any(extent < needed for extent, needed in zip(u.shape[-axes:], least, strict=True)):
        needed, found = ("×".join(map(str, shape)) for shape in (least, u.shape[-axes:]))
        raise ValueError(f"the kernel needs at least {needed} pixels, not {found}")
    return dispatch.reflect(u, margins) if padding == "same" and any(margins) else u


def check_input(u: Tensor, channels: int, axes: Sequence[str]) -> None:
    """Raises a ValueError unless u is [B, channels, *axes]."""
    if u.dim() != len(axes) + 2 or u.shape[1] != channels:
        raise ValueError(f"the input must be [B, {channels}, {', '.join(axes)}], not {list(u.shape)}")


def _spline_coefficients(*shape: int) -> nn.Parameter:
    return nn.Parameter(nn.init.xavier_uniform_(torch.empty(shape), gain=nn.init.calculate_gain("relu")))


def _sample(coefficients: Tensor, sampling: Callable[..., Tensor], orientations: int, size: tuple[int, ...]) -> Tensor:
    """Evaluates B-spline coefficients [out, in, ...] as filters at every orientation, [O, out, in, *size]."""
    matrix = sampling(orientations, size, like=coefficients)
    return torch.einsum("otc,mkc->omkt", matrix, coefficients.flatten(2)).unflatten(3, size)


class RotatedFilters(nn.Module):
    """The base of the lifts: trainable B-spline filters of a spatial `size`, with a rotated copy for each orientation.

    On M₃ a filter is symmetric about its direction. The default is 8 orientations on M₂ and 14 on M₃.
    """

    def __init__(
        self, image_channels: int, lifted_channels: int, size: tuple[int, ...], orientations: int | None, space: Space
    ) -> None:
        super().__init__()
        self.space, self._size, self.kernel_size = space, size, max(size)
        if _is_m3(space):
            self.orientations = len(
                sphere.directions(sphere.DEFAULT_ORIENTATIONS if orientations is None else orientations)
            )
            self.weight = _spline_coefficients(lifted_channels, image_channels, *filters.axial_knots(size))
        else:
            self.orientations = 8 if orientations is None else orientations
            self.weight = _spline_coefficients(lifted_channels, image_channels, *size)

    def filters(self, gain: Tensor | None = None) -> Tensor:
        """Returns the filters [lifted channels, O, image channels, *size], each times its lifted channel's `gain`."""
        if self.space == "m3":
            rotated = _sample(self.weight, filters.axial_sampling, self.orientations, self._size)
        else:
            rotated = _sample(self.weight, filters.spline_sampling, self.orientations, (1, *self._size)).squeeze(3)
        rotated = rotated.transpose(0, 1)
        return rotated if gain is None else rotated * gain.view(-1, *[1] * (rotated.dim() - 1))


class Lift(RotatedFilters):
    """Lifts images [B, in, H, W] to orientation scores [B, out, O, H, W], by rotated copies of B-spline filters.

    With `space="m3"` it lifts volumes [B, in, D, H, W], by filters that are symmetric about their direction. The
    default is 8 orientations on M₂ and 14 on M₃.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 7,
        orientations: int | None = None,
        padding: Padding = "same",
        *,
        space: Space = "m2",
    ) -> None:
        size = stencil_size(kernel_size, 3) if _is_m3(space) else stencil_size(kernel_size, 2)[1:]
        super().__init__(in_channels, out_channels, size, orientations, space)
        self.padding = check_padding(padding)

    def forward(self, images: Tensor) -> Tensor:
        return self.affine(images)

    def affine(
        self, images: Tensor, gain: Tensor | None = None, bias: Tensor | None = None, relu: bool = False
    ) -> Tensor:
        """Returns the lift with a gain and a bias for each channel, and then a ReLU if `relu` is set."""
        check_input(images, self.weight.shape[1], traits(self.space).layout[1:])
        return dispatch.lift(_pad(images, self._size, self.padding), self.filters(gain), bias, relu)


class CakeLift(nn.Module):
    """Lifts images [B, C, H, W] to their invertible orientation scores [B, C, O, H, W]. It has no parameters.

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
        scores = dispatch.correlate(_pad(images, table.shape[-2:], self.padding), table)
        return scores.unflatten(1, (-1, self.orientations))


class GroupConv(nn.Module):
    """The SE(2) convolution [B, in, O, H, W] → [B, out, O, H, W], with B-spline kernels and no bias.

    With `space="m3"` it is the SE(3) convolution on [B, in, O, D, H, W]. Its kernel then depends only on the invariants
    of two points, and reaches the orientations within 55°.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: KernelSize = 5,
        padding: Padding = "same",
        *,
        space: Space = "m2",
    ) -> None:
        super().__init__()
        self.space, self.padding, self.kernel_size = space, check_padding(padding), stencil_size(kernel_size, 3)
        knots = (2, *filters.axial_knots(self.kernel_size)) if _is_m3(space) else self.kernel_size
        self.weight = _spline_coefficients(out_channels, in_channels, *knots)

    def forward(self, u: Tensor) -> Tensor:
        check_input(u, self.weight.shape[1], traits(self.space).layout)
        orientations, size, sampling = u.shape[2], self.kernel_size, filters.spline_sampling
        if self.space == "m3":
            size, sampling = (
                (sphere.layers_within(orientations, sphere.DEFAULT_MAX_ANGLE), *size),
                filters.invariant_sampling,
            )
        return dispatch.correlate(_pad(u, size[1:], self.padding), _sample(self.weight, sampling, orientations, size))
