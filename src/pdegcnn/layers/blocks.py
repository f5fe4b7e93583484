"""The paper's layers: the CNN, the G-CNN and the PDE blocks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import nn

from pdegcnn.errors import suggest
from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.layers.registry import LAYERS, register_layer
from pdegcnn.nn import BatchNorm, Convection, Diffusion, Dilation, Erosion, GroupConv, MixNorm, Splitting
from pdegcnn.nn.convolution import Padding, check_padding
from pdegcnn.nn.plain import Conv2d, Conv3d
from pdegcnn.ops.tables import Distance, KernelSize, stencil_size

TERMS = {"convection": Convection, "diffusion": Diffusion, "dilation": Dilation, "erosion": Erosion}
CDE = ("convection", "dilation", "erosion")


@register_layer("cnn", space=("r2", "r3"))
class ConvBlock(nn.Sequential):
    """Convolution, batch normalisation and ReLU."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: KernelSize = 5,
        padding: Padding = "same",
        space: Space = "r2",
    ) -> None:
        modules = plain_convolution(in_channels, out_channels, kernel_size, padding, traits(space).axes)
        super().__init__(*modules, nn.ReLU(inplace=True))


def plain_convolution(
    in_channels: int, out_channels: int, kernel_size: KernelSize, padding: Padding, axes: int
) -> list[nn.Module]:
    """Return an ordinary 2D or 3D convolution without bias, and its batch normalisation."""
    size: Any = stencil_size(kernel_size, axes)[-axes:]
    margin: Any = tuple(extent // 2 if check_padding(padding) == "same" else 0 for extent in size)
    mode: Any = "replicate" if any(margin) else "zeros"
    convolution, norm = (Conv2d, nn.BatchNorm2d) if axes == 2 else (Conv3d, nn.BatchNorm3d)
    return [
        convolution(in_channels, out_channels, size, padding=margin, padding_mode=mode, bias=False),
        norm(out_channels),
    ]


@register_layer("gcnn", space=("m2", "m3"))
class GroupConvBlock(nn.Sequential):
    """Group convolution, batch normalisation and ReLU."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: KernelSize = 5,
        padding: Padding = "same",
        space: Space = "m2",
    ) -> None:
        convolution = GroupConv(in_channels, out_channels, kernel_size, padding, space=space)
        super().__init__(convolution, BatchNorm(out_channels), nn.ReLU(inplace=True))


def shrinks_without_padding(name: str) -> bool:
    """Return whether `name` is a built-in layer that shrinks the image under `padding="valid"`."""
    return name in LAYERS and LAYERS[name].factory in (ConvBlock, GroupConvBlock)


class PDEBlock(nn.Sequential):
    """A PDE for each channel, then a channel mix and batch normalisation."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        space: Space = "m2",
        terms: Sequence[str],
        kernel_size: KernelSize = 5,
        alpha: float = 0.65,
        diffusion_alpha: float | None = None,
        time: float = 1.0,
        iterations: int = 1,
        full_metric: bool = False,
        train_alpha: bool = False,
        clamp_metric: bool = False,
        distance: Distance = "logarithmic",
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
                clamp_metric=clamp_metric,
                distance=distance,
            )

        super().__init__(
            Splitting(*map(build, terms), time=time, iterations=iterations), MixNorm(in_channels, out_channels)
        )

    @staticmethod
    def unused_arguments(terms: Any = None, diffusion_alpha: float | None = None, **_: Any) -> set[str]:
        """Return the arguments that none of these terms reads."""
        if not isinstance(terms, list | tuple):  # which the constructor refuses
            return set()
        has_diffusion, has_morphology = "diffusion" in terms, "dilation" in terms or "erosion" in terms
        unused = set()
        if not has_diffusion:
            unused.add("diffusion_alpha")
        if not has_morphology and (not has_diffusion or diffusion_alpha is not None):
            unused.add("alpha")
        if not has_morphology and not has_diffusion:
            unused |= {"kernel_size", "full_metric", "train_alpha", "clamp_metric", "distance"}
        return unused


for _name, _terms in (("cde", CDE), ("cdde", tuple(TERMS))):
    register_layer(_name, space=("m2", "m3"))(partial(PDEBlock, terms=_terms))
    register_layer(f"{_name}_r2", space="r2")(partial(PDEBlock, space="r2", terms=_terms))
    register_layer(f"{_name}_r3", space="r3")(partial(PDEBlock, space="r3", terms=_terms))


@register_layer("convection", space=("m2", "m3"))
class ConvectionBlock(nn.Sequential):
    """Convection alone, then a channel mix and batch normalisation. It is linear, so set model.activation."""

    def __init__(self, in_channels: int, out_channels: int, *, space: Space = "m2", time: float = 1.0) -> None:
        super().__init__(Splitting(Convection(in_channels, space), time=time), MixNorm(in_channels, out_channels))
