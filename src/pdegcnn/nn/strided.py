"""A lift onto a grid of half the size, and its transpose back to the image.

Point i of the coarse grid lies between pixels 2i and 2i + 1. That grid is symmetric about the image's centre, as
equivariance under quarter turns needs, only if every side is even. `to_even_size` and `from_even_size` arrange that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.nn.convolution import RotatedFilters, check_input
from pdegcnn.ops import dispatch

_INITIAL_DEVIATION = 0.01  # of the transpose's coefficients, so that a network's first outputs are small


def _check_even(kernel_size: int) -> int:
    if type(kernel_size) is not int or kernel_size < 2 or kernel_size % 2:
        raise ValueError(f"kernel_size must be even and positive at a stride of 2, not {kernel_size!r}")
    return kernel_size


class StridedLift(RotatedFilters):
    """Lifts images [B, in, H, W] with even sides to orientation scores [B, out, O, H / 2, W / 2].

    The filters are those of `Lift`, with an even `kernel_size`. The image is padded by reflection with `margin` pixels,
    so point i reads pixels 2i − margin to 2i + 1 + margin. With `space="m3"` it lifts volumes [B, in, D, H, W].
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 6,
        orientations: int | None = None,
        *,
        space: Space = "m2",
    ) -> None:
        size = (_check_even(kernel_size),) * traits(space).axes
        super().__init__(in_channels, out_channels, size, orientations, space)
        self.margin = kernel_size // 2 - 1

    def forward(self, images: Tensor) -> Tensor:
        return self.affine(images)

    def affine(
        self, images: Tensor, gain: Tensor | None = None, bias: Tensor | None = None, relu: bool = False
    ) -> Tensor:
        """Returns the lift with a gain and a bias for each channel, and then a ReLU if `relu` is set."""
        check_input(images, self.weight.shape[1], traits(self.space).layout[1:])
        sides = images.shape[2:]
        if any(_is_known(side) and (side % 2 or side <= self.margin) for side in sides):
            found = "×".join(map(str, sides))
            raise ValueError(f"a strided lift needs even sides of more than {self.margin} pixels, not {found}")
        padded = dispatch.reflect(images, [self.margin] * len(sides))
        return dispatch.lift(padded, self.filters(gain), bias, relu, stride=2)


class TransposedLift(RotatedFilters):
    """Maps orientation scores [B, in, O, H, W] to images [B, out, 2H, 2W], by the transpose of a strided lift.

    It sums over the orientations, so it takes the place of a projection. Point i adds to pixels 2i − margin to
    2i + 1 + margin. With `space="m3"` it maps [B, in, O, D, H, W] to volumes.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 4,
        orientations: int | None = None,
        *,
        space: Space = "m2",
        bias: bool = False,
    ) -> None:
        size = (_check_even(kernel_size),) * traits(space).axes
        super().__init__(out_channels, in_channels, size, orientations, space)
        nn.init.normal_(self.weight, std=_INITIAL_DEVIATION)
        self.bias = nn.Parameter(torch.zeros(out_channels)) if bias else None
        self.margin = kernel_size // 2 - 1

    def forward(self, u: Tensor) -> Tensor:
        check_input(u, self.weight.shape[0], traits(self.space).layout)
        if u.shape[2] != self.orientations:
            raise ValueError(f"the input must have {self.orientations} orientations, not {u.shape[2]}")
        images = dispatch.transposed_lift(u, self.filters(), self.margin)
        if self.bias is None:
            return images
        return images + self.bias.view(-1, *[1] * (images.dim() - 2)).to(images.dtype)


def to_even_size(images: Tensor) -> Tensor:
    """Makes every side of images [B, C, ...] even, by repeating the middle row of each odd one.

    Padding at one end would break equivariance. Interpolating by half a pixel would keep it, but would remove the
    finest detail from the whole image, which a network that was trained on even patches relies on.
    """
    for axis in range(2, images.dim()):
        side = images.shape[axis]
        if _may_be_odd(side):
            index = torch.arange(side + side % 2, device=images.device)
            images = images.index_select(axis, torch.where(index > side // 2, index - side % 2, index))
    return images


def from_even_size(images: Tensor, size: Sequence[int]) -> Tensor:
    """Undoes `to_even_size` for an original spatial `size`, by averaging the two copies of each middle row."""
    for axis, side in enumerate(size, 2):
        if _may_be_odd(side):
            index = torch.arange(side, device=images.device)
            first = images.index_select(axis, torch.where(index > side // 2, index + side % 2, index))
            second = images.index_select(axis, torch.where(index >= side // 2, index + side % 2, index))
            images = (first + second) / 2
    return images


def _is_known(side: int) -> bool:
    """Returns False for a side that is symbolic, in a graph that is exported for images of any size."""
    return isinstance(side, int)


def _may_be_odd(side: int) -> bool:
    return not _is_known(side) or side % 2 == 1
