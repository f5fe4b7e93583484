"""A network whose blocks never work at the image's resolution, which saves most of the time and memory."""

from collections import OrderedDict

from torch import nn

from pdegcnn.errors import InputError
from pdegcnn.geometry.spaces import SPACES
from pdegcnn.models.architectures.registry import register_architecture
from pdegcnn.models.body import build_body
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.roles import mark_as_stem
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn import BatchNorm
from pdegcnn.nn.plain import Conv2d, Conv3d
from pdegcnn.nn.strided import StridedLift, TransposedLift


class Downsampling(nn.Sequential):
    """A first stage that halves even sides. It reads up to `reach` pixels beyond those that a coarse point covers."""

    reach: int


class Upsampling(nn.Sequential):
    """The last stage after a `Downsampling`. It writes up to `reach` pixels beyond those that a coarse point covers."""

    reach: int


@register_architecture("strided")
def strided(
    in_channels: int,
    out_channels: int,
    layer: LayerFactory,
    spec: ModelSpec,
    lift_size: int = 6,
    transpose_size: int = 4,
    head_width: int = 4,
) -> nn.Sequential:
    """A lift with stride 2, the blocks of `segmenter` at half the resolution, and a transposed lift back.

    The transposed lift gives `head_width` channels, which pass through batch normalisation, a ReLU and a 1×1
    convolution. With `head_width=0` it gives the outputs directly.
    """
    for key, size in (("lift_size", lift_size), ("transpose_size", transpose_size)):
        if type(size) is not int or size % 2 or not 2 <= size <= 62:
            raise InputError(f"model.architecture.{key} must be an even number from 2 to 62, not {size!r}.")
    if type(head_width) is not int or not 0 <= head_width <= 4096:
        raise InputError(f"model.architecture.head_width must be a whole number from 0 to 4096, not {head_width!r}.")

    stem_width = spec.stem_width or spec.width
    lift = _strided_lift(layer, in_channels, stem_width, lift_size)
    stem = Downsampling(lift, BatchNorm(stem_width), nn.ReLU(inplace=True))
    blocks, width = build_body(spec, layer, "same", u_shaped=True)
    if head_width:
        transpose = _transposed_lift(layer, width, head_width, transpose_size, bias=False)
        linear = layer.linear(head_width, out_channels, bias=spec.head_bias)
        head = Upsampling(transpose, BatchNorm(head_width), nn.ReLU(inplace=True), linear)
    else:
        head = Upsampling(_transposed_lift(layer, width, out_channels, transpose_size, bias=spec.head_bias))
    stem.reach, head.reach = lift_size // 2, transpose_size // 2
    return nn.Sequential(OrderedDict(stem=mark_as_stem(stem), blocks=blocks, head=head))


def _strided_lift(layer: LayerFactory, in_channels: int, out_channels: int, size: int) -> nn.Module:
    """Return a `StridedLift`, or on ℝ² and ℝ³ a convolution onto the same grid."""
    if SPACES[layer.space].oriented:
        return StridedLift(in_channels, out_channels, size, layer.orientations, space=layer.space)
    convolution = Conv2d if layer.dimensions == 2 else Conv3d
    return convolution(in_channels, out_channels, size, 2, size // 2 - 1, bias=False, padding_mode="reflect")


def _transposed_lift(layer: LayerFactory, in_channels: int, out_channels: int, size: int, bias: bool) -> nn.Module:
    """Return a `TransposedLift`, or on ℝ² and ℝ³ a transposed convolution onto the same grid."""
    if SPACES[layer.space].oriented:
        return TransposedLift(in_channels, out_channels, size, layer.orientations, space=layer.space, bias=bias)
    convolution = nn.ConvTranspose2d if layer.dimensions == 2 else nn.ConvTranspose3d
    return convolution(in_channels, out_channels, size, 2, size // 2 - 1, bias=bias)
