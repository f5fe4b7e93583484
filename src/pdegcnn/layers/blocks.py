"""The built-in layers."""

from collections.abc import Sequence
from functools import partial

from torch import nn

from pdegcnn.errors import suggest
from pdegcnn.layers.registry import register_layer
from pdegcnn.nn import BatchNorm, Convection, Diffusion, Dilation, Erosion, GroupConv, MixNorm, Splitting
from pdegcnn.nn.convolution import Padding, check_padding
from pdegcnn.nn.pde import Space
from pdegcnn.ops.tables import KernelSize, stencil_size

TERMS = {"convection": Convection, "diffusion": Diffusion, "dilation": Dilation, "erosion": Erosion}
CDE = ("convection", "dilation", "erosion")


@register_layer("cnn", space="r2")
class ConvBlock(nn.Sequential):
    """Convolution, batch normalisation and ReLU."""

    def __init__(
        self, in_channels: int, out_channels: int, kernel_size: KernelSize = 5, padding: Padding = "same"
    ) -> None:
        super().__init__(
            plain_convolution(in_channels, out_channels, kernel_size, padding),
            nn.BatchNorm2d(out_channels),
            nn.ReLU(inplace=True),
        )


def plain_convolution(in_channels: int, out_channels: int, kernel_size: KernelSize, padding: Padding) -> nn.Conv2d:
    _, height, width = stencil_size(kernel_size, 2)
    margin = (height // 2, width // 2) if check_padding(padding) == "same" else (0, 0)
    return nn.Conv2d(
        in_channels,
        out_channels,
        (height, width),
        padding=margin,
        padding_mode="replicate" if any(margin) else "zeros",
        bias=False,
    )


@register_layer("gcnn", space="m2")
class GroupConvBlock(nn.Sequential):
    """SE(2) group convolution, batch normalisation and ReLU."""

    def __init__(
        self, in_channels: int, out_channels: int, kernel_size: KernelSize = 5, padding: Padding = "same"
    ) -> None:
        super().__init__(
            GroupConv(in_channels, out_channels, kernel_size, padding), BatchNorm(out_channels), nn.ReLU(inplace=True)
        )


class PDEBlock(nn.Sequential):
    """A PDE for each channel, then a channel mix and batch normalisation."""

    def __init__(
        self,
        space: Space,
        in_channels: int,
        out_channels: int,
        *,
        terms: Sequence[str],
        kernel_size: KernelSize = 5,
        alpha: float = 0.65,
        diffusion_alpha: float | None = None,
        time: float = 1.0,
        iterations: int = 1,
        full_metric: bool = False,
        train_alpha: bool = False,
    ) -> None:
        if isinstance(terms, str):
            raise ValueError(f"terms must be a list, such as [{terms}]")

        def build(term: str) -> nn.Module:
            if term not in TERMS:
                raise ValueError(f"terms has no {term!r}. {suggest(str(term), TERMS)}")
            if term == "convection":
                return Convection(in_channels, space)
            return TERMS[term](
                in_channels,
                space,
                kernel_size=kernel_size,
                alpha=diffusion_alpha if term == "diffusion" and diffusion_alpha is not None else alpha,
                full_metric=full_metric,
                train_alpha=train_alpha,
            )

        super().__init__(
            Splitting(*map(build, terms), time=time, iterations=iterations), MixNorm(in_channels, out_channels)
        )


register_layer("cde", space="m2")(partial(PDEBlock, "m2", terms=CDE))
register_layer("cdde", space="m2")(partial(PDEBlock, "m2", terms=tuple(TERMS)))
register_layer("cde_r2", space="r2")(partial(PDEBlock, "r2", terms=CDE))
register_layer("cdde_r2", space="r2")(partial(PDEBlock, "r2", terms=tuple(TERMS)))
