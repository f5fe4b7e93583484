"""Runs a segmentation network on an image or a volume of any size, in tiles that equal the whole."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop, resize
from pdegcnn.models.field_of_view import clear_surround
from pdegcnn.models.inputs import InputStage
from pdegcnn.models.networks import Network
from pdegcnn.models.receptive_field import reach
from pdegcnn.nn.chain import chain
from pdegcnn.nn.pyramid import Coarse

TILES = {2: 512, 3: 64}  # their sides, at which a map of 16 oriented channels is 134 and 235 MB
_MOST_WHOLE = 8  # tiles' worth of points
Box = tuple[slice, ...]


class TiledInference:
    """Images [B, C, ...] → logits [B, outputs, ...], equal to the whole-image result, for a network in eval mode.

    Only our own networks are tiled. Another's may normalise over the image, and then tiles would differ.
    """

    def __init__(self, network: nn.Module, tile: int | None = None) -> None:
        self.network, self.tile = network, tile
        self._margins: dict[tuple[type | nn.Module, ...], int] = {}

    @torch.no_grad()
    def __call__(self, image: Tensor, factor: float = 1.0, size: Sequence[int] | None = None) -> Tensor:
        """The network sees the image at `factor` times `size`, or times its own, and the logits are resized back."""
        scaled = resize(image, *(max(1, round(extent * factor)) for extent in size or image.shape[2:]))
        logits = self._tiled(scaled).float()
        if logits.shape[2:] != scaled.shape[2:]:
            raise InputError(f"The network maps {list(scaled.shape)} to {list(logits.shape)}, and not to a mask.")
        if isinstance(self.network, Network) and self.network.spec.clear_surround:
            clear_surround(logits, scaled)
        return resize(logits, *image.shape[2:])

    def _tiled(self, image: Tensor) -> Tensor:
        network, axes = self.network, image.dim() - 2
        if not isinstance(network, Network) or network.spec.network:
            return network(image)
        network.check(image)
        if network.spec.statistics == "image":
            check_whole(image.shape[2:])
        if self._fits(image, axes) or network.spec.statistics == "image":
            return network(image)
        return self._run([InputStage(network.spec), network.stem, *network.blocks, network.head], image, axes)

    def _fits(self, u: Tensor, axes: int) -> bool:
        return math.prod(u.shape[-axes:]) <= (self.tile or TILES[axes]) ** axes

    def _run(self, modules: list[nn.Module], u: Tensor, axes: int) -> Tensor:
        """A coarser grid is computed whole, between two passes over the finer one.

        Tiles of the entire network would be mostly margin, since pooling multiplies its reach.
        """
        if self._fits(u, axes):
            return chain(u, *modules)
        side, margin = self.tile or TILES[axes], self._margin
        coarse = next((module for module in modules if isinstance(module, Coarse)), None)
        if coarse is None:
            cuts = _cuts(u.shape[-axes:], margin(modules, u, axes), side)
            return _stitched(lambda box: chain(crop(u, box), *modules), cuts)

        before, after = modules[: modules.index(coarse)], modules[modules.index(coarse) + 1 :]
        halve, *inner = coarse.block.children()
        first = margin(before, u, axes) + 2
        cuts = _cuts(u.shape[-axes:], first, side, step=2)
        change = self._run(inner, _stitched(lambda box: chain(crop(u, box), *before, halve), cuts, _halved), axes)

        def join(box: Box) -> Tensor:
            return chain(coarse.add(chain(crop(u, box), *before), crop(change, _halved(box))), *after)

        return _stitched(join, _cuts(u.shape[-axes:], first + margin(after, change, axes), side, step=2))

    def _margin(self, modules: list[nn.Module], like: Tensor, axes: int) -> int:
        key = tuple(InputStage if isinstance(module, InputStage) else module for module in modules)
        if key not in self._margins:
            self._margins[key] = reach(modules, like, axes)
        return self._margins[key]


def check_whole(shape: Sequence[int]) -> None:
    """Each tile would have statistics of its own, so such a network needs the memory for the whole image."""
    if math.prod(shape) > (most := _MOST_WHOLE * TILES[len(shape)] ** len(shape)):
        raise InputError(
            f"A network with model.statistics=image cannot be tiled, and takes at most {most:,} points at once, "
            f"not {'×'.join(map(str, shape))}. Use a smaller --scale, or weights with running statistics."
        )


class _Cut(NamedTuple):
    """An axis in overlapping pieces. They have one size, so that their memory is reused.

    With a `step` of 2, each starts at an even point and is as odd as the axis, so it is halved as the axis is.
    """

    extent: int
    margin: int  # a multiple of the step
    pieces: int
    step: int = 1

    @property
    def size(self) -> int:
        stride = (self.extent - 2 * self.margin) / self.pieces
        least = min(2 * self.margin + math.ceil(stride / self.step) * self.step, self.extent)
        return least + (self.extent - least) % self.step

    def spans(self) -> Iterator[tuple[slice, slice, slice]]:
        """What each piece reads, which part of its result is right, and where that goes."""
        start, size = 0, self.size
        while start < self.extent:
            first = min(max(start - self.margin, 0), self.extent - size)
            stop = self.extent if first + size == self.extent else first + size - size % self.step - self.margin
            yield slice(first, first + size), slice(start - first, stop - first), slice(start, stop)
            start = stop


def _cuts(shape: Sequence[int], margin: int, side: int, step: int = 1) -> tuple[_Cut, ...]:
    """The least work in tiles no larger than a square or cube of that side, or else the smallest that are worth it."""
    margin += margin % step
    shortest = max(margin * (2 * len(shape) - 3), side // (8 if len(shape) == 2 else 2), step)

    def options(extent: int) -> list[_Cut]:
        most = max(1, (extent - 2 * margin) // shortest)
        return [_Cut(extent, margin, pieces, step) for pieces in range(1, most + 1)]

    def cost(cuts: tuple[_Cut, ...]) -> tuple[int, int]:
        points = math.prod(cut.size for cut in cuts)
        return max(points, side ** len(shape)), points * math.prod(cut.pieces for cut in cuts)

    return min(itertools.product(*map(options, shape)), key=cost)


def _halved(box: Box) -> Box:
    return tuple(slice(span.start // 2, (span.stop + 1) // 2) for span in box)


def _stitched(compute: Callable[[Box], Tensor], cuts: tuple[_Cut, ...], to: Callable[[Box], Box] = tuple) -> Tensor:
    """The whole result, from its part for each box of the input. `to` maps a box of the input to the result's grid."""
    whole = None
    for spans in itertools.product(*(cut.spans() for cut in cuts)):
        read, keep, write = zip(*spans, strict=True)
        part = crop(compute(read), to(keep))
        if whole is None:
            shape = [span.stop for span in to(tuple(slice(0, cut.extent) for cut in cuts))]
            whole = part.new_empty(*part.shape[: -len(cuts)], *shape)
        crop(whole, to(write)).copy_(part)
        del part  # before the next is made
    assert whole is not None
    return whole
