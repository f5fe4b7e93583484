"""Cuts a grid into overlapping tiles, and stitches their results together."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from pdegcnn.geometry.images import crop

Box = tuple[slice, ...]  # a slice for each spatial axis


class Cut(NamedTuple):
    """One axis, cut into overlapping pieces. They all have one size, so that their memory is reused.

    Each piece starts at a multiple of `stride`, and its size leaves the same remainder as the axis does. A network with
    that stride therefore downsamples the piece on the same grid as it would the whole axis.
    """

    extent: int
    margin: int  # a multiple of the stride
    pieces: int
    stride: int = 1

    @property
    def size(self) -> int:
        inner = (self.extent - 2 * self.margin) / self.pieces
        least = min(2 * self.margin + math.ceil(inner / self.stride) * self.stride, self.extent)
        return least + (self.extent - least) % self.stride

    def spans(self) -> Iterator[tuple[slice, slice, slice]]:
        """Yield, for each piece, the span that it reads, the part of its result that is valid, and where that goes."""
        start, size = 0, self.size
        while start < self.extent:
            first = min(max(start - self.margin, 0), self.extent - size)
            is_last = first + size == self.extent
            stop = self.extent if is_last else first + size - size % self.stride - self.margin
            yield slice(first, first + size), slice(start - first, stop - first), slice(start, stop)
            start = stop


def plan_cuts(shape: Sequence[int], margin: int, side: int, stride: int = 1) -> tuple[Cut, ...]:
    """Return a cut for each axis, with the least total work among tiles of at most side × side (× side) points.

    If the margins are too wide for that, the tiles are the smallest that are not mostly margin.
    """
    margin += -margin % stride
    is_volume = len(shape) == 3
    shortest_inner = max(3 * margin, side // 2, stride) if is_volume else max(margin, side // 8, stride)

    def candidates(extent: int) -> list[Cut]:
        most_pieces = max(1, (extent - 2 * margin) // shortest_inner)
        return [Cut(extent, margin, pieces, stride) for pieces in range(1, most_pieces + 1)]

    def cost(cuts: tuple[Cut, ...]) -> tuple[int, int]:
        points = math.prod(cut.size for cut in cuts)
        return max(points, side ** len(shape)), points * math.prod(cut.pieces for cut in cuts)

    return min(itertools.product(*map(candidates, shape)), key=cost)


def halved(box: Box) -> Box:
    """Return the box that covers the same region on a grid of half the size."""
    return tuple(slice(span.start // 2, (span.stop + 1) // 2) for span in box)


def stitch(compute: Callable[[Box], Tensor], cuts: tuple[Cut, ...], to_output: Callable[[Box], Box] = tuple) -> Tensor:
    """Return the whole result, given `compute` for a box of the input. `to_output` maps a box to the result's grid."""
    whole = None
    for spans in itertools.product(*(cut.spans() for cut in cuts)):
        read, keep, write = zip(*spans, strict=True)
        part = crop(compute(read), to_output(keep))
        if whole is None:
            shape = [span.stop for span in to_output(tuple(slice(0, cut.extent) for cut in cuts))]
            whole = part.new_empty(*part.shape[: -len(cuts)], *shape)
        crop(whole, to_output(write)).copy_(part)
        del part  # before the next is made
    assert whole is not None
    return whole
