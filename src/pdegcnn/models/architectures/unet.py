"""A residual U-Net with strided convolutions, as a baseline. It has the design of MONAI's `UNet`."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pdegcnn.errors import InputError
from pdegcnn.models.architectures.registry import register_architecture
from pdegcnn.models.roles import mark_as_block, mark_as_stem
from pdegcnn.nn.plain import Conv2d, Conv3d


@register_architecture("strided_unet")
class StridedUNet(nn.Module):
    """A residual U-Net of plain convolutions, with `channels` at each level. It does not use model.layer.

    Each level but the last halves the resolution with a stride of 2. The defaults are those of MONAI's
    `UNet(2, in, out, (16, 32, 64), (2, 2), num_res_units=2, norm="batch")`. It takes images of any size.
    """

    def __init__(
        self, in_channels: int, out_channels: int, dimensions: int, channels: Sequence[int] = (16, 32, 64)
    ) -> None:
        super().__init__()
        is_list = isinstance(channels, list | tuple) and 2 <= len(channels) <= 8
        if not is_list or not all(type(width) is int and 1 <= width <= 4096 for width in channels):
            raise InputError(f"model.architecture.channels must be 2 to 8 widths, as in [16,32,64], not {channels!r}.")
        *widths, bottom_width = channels
        self.down = nn.ModuleList()
        for before, width in zip([in_channels, *widths], widths, strict=False):
            self.down.append(_ResidualUnit(dimensions, before, width, stride=2))
        self.bottom = _ResidualUnit(dimensions, widths[-1], bottom_width)

        self.up, self.refine = nn.ModuleList(), nn.ModuleList()
        width_below = bottom_width
        for level in reversed(range(len(widths))):
            width = widths[level - 1] if level else out_channels
            self.up.append(_up(dimensions, widths[level] + width_below, width))
            self.refine.append(_ResidualUnit(dimensions, width, width, convolutions=1, linear=level == 0))
            width_below = width

        mark_as_stem(self.down[0])
        for unit in (*self.down[1:], self.bottom, *self.refine):
            mark_as_block(unit)

    def forward(self, images: Tensor) -> Tensor:
        u = images.contiguous(memory_format=torch.channels_last) if images.dim() == 4 else images
        sizes, skips = [], []
        for down in self.down:
            sizes.append(u.shape[2:])
            u = down(u)
            skips.append(u)
        u = self.bottom(u)
        for up, refine in zip(self.up, self.refine, strict=True):
            u = up(torch.cat((skips.pop(), u), 1))
            for axis, side in enumerate(sizes.pop(), 2):  # halving and doubling an odd side adds a pixel
                u = u.narrow(axis, 0, side)
            u = refine(u)
        return u


class _ResidualUnit(nn.Module):
    """Convolutions, each with batch normalisation and a PReLU unless `linear` is set, and a shortcut around them."""

    def __init__(
        self,
        dimensions: int,
        in_channels: int,
        out_channels: int,
        stride: int = 1,
        convolutions: int = 2,
        linear: bool = False,
    ) -> None:
        super().__init__()
        convolution = Conv2d if dimensions == 2 else Conv3d
        self.body = nn.Sequential()
        for index in range(convolutions):
            width, step = (in_channels, stride) if index == 0 else (out_channels, 1)
            self.body.append(convolution(width, out_channels, 3, step, padding=1))
            if not linear:
                self.body.extend(_norm_and_activation(dimensions, out_channels))

        self.shortcut: nn.Module = nn.Identity()
        if stride != 1:
            self.shortcut = convolution(in_channels, out_channels, 3, stride, padding=1)
        elif in_channels != out_channels:
            self.shortcut = convolution(in_channels, out_channels, 1)

    def forward(self, u: Tensor) -> Tensor:
        return self.body(u) + self.shortcut(u)


def _up(dimensions: int, in_channels: int, out_channels: int) -> nn.Sequential:
    convolution = nn.ConvTranspose2d if dimensions == 2 else nn.ConvTranspose3d
    doubling = convolution(in_channels, out_channels, 3, stride=2, padding=1, output_padding=1)
    return nn.Sequential(doubling, *_norm_and_activation(dimensions, out_channels))


def _norm_and_activation(dimensions: int, channels: int) -> list[nn.Module]:
    norm = nn.BatchNorm2d if dimensions == 2 else nn.BatchNorm3d
    return [norm(channels), nn.PReLU()]
