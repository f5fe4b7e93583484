"""Runs a segmentation network on an image of any size, in bounded memory."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pdegcnn._console import notice
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.networks import Network

TILE = 704  # a feature map of the paper's network is 254 MB on a tile of this side
_LONGEST_REACH = 256


class Segmenter:
    """Images [B, C, H, W] → logits [B, outputs, H, W], equal to the whole-image result, for a network in eval mode.

    Only our own networks are tiled. Another's may pool, or normalise over the image, and then tiles would differ.
    """

    def __init__(self, network: nn.Module, tile: int = TILE) -> None:
        self.network, self.tile = network, tile
        self._reach: int | None = None
        self._outputs = network.spec.outputs if isinstance(network, Network) and not network.spec.network else None

    @torch.no_grad()
    def __call__(self, image: Tensor, factor: float = 1.0) -> Tensor:
        """With a `factor`, the network sees the image resized by it, and the logits are resized back."""
        height, width = image.shape[2:]
        scaled = resize(image, max(1, round(height * factor)), max(1, round(width * factor)))
        logits = self._tiled(scaled).float()
        if logits.dim() != 4 or logits.shape[2:] != scaled.shape[2:]:
            raise InputError(f"The network maps {list(scaled.shape)} to {list(logits.shape)}, and not to a mask.")
        return resize(logits, height, width)

    def _tiled(self, image: Tensor) -> Tensor:
        height, width = image.shape[2:]
        if self._outputs is None or height * width <= self.tile**2:
            return self.network(image)
        if self._reach is None:
            self._reach = reach(self.network, image)
        logits = image.new_empty(len(image), self._outputs, height, width)
        down, across = _cuts(height, width, self._reach, self.tile)
        for rows, columns in itertools.product(down.spans(), across.spans()):
            (read_y, keep_y, write_y), (read_x, keep_x, write_x) = rows, columns
            logits[..., write_y, write_x] = self.network(image[..., read_y, read_x])[..., keep_y, keep_x]
        return logits


class _Cut(NamedTuple):
    """An axis in overlapping pieces. They have one size, so that their memory is reused."""

    extent: int
    margin: int
    pieces: int

    @property
    def size(self) -> int:
        return math.ceil((self.extent + 2 * self.margin * (self.pieces - 1)) / self.pieces)

    def spans(self) -> Iterator[tuple[slice, slice, slice]]:
        """What each piece reads, which part of its result is right, and where that goes."""
        start = 0
        while start < self.extent:
            first = min(max(start - self.margin, 0), self.extent - self.size)
            stop = self.extent if first + self.size == self.extent else first + self.size - self.margin
            yield slice(first, first + self.size), slice(start - first, stop - first), slice(start, stop)
            start = stop


def _cuts(height: int, width: int, margin: int, tile: int) -> tuple[_Cut, _Cut]:
    """The least work in tiles of at most tile² pixels, or else the smallest tiles that are not mostly margin."""

    def options(extent: int) -> list[_Cut]:
        most = max(1, (extent - 2 * margin) // max(margin, tile // 8, 1))
        return [_Cut(extent, margin, pieces) for pieces in range(1, most + 1)]

    def cost(cuts: tuple[_Cut, _Cut]) -> tuple[int, int]:
        area = cuts[0].size * cuts[1].size
        return max(area, tile**2), area * cuts[0].pieces * cuts[1].pieces

    return min(itertools.product(options(height), options(width)), key=cost)


def reach(network: nn.Module, like: Tensor) -> int:
    """How many pixels away an input can still change an output.

    It is measured by how far a line of NaN spreads, which holds for a plugin's layers and for learned convection too.
    """
    length = 64
    while True:
        probe = like.new_zeros(1, like.shape[1], length, 2 * length + 1)
        probe[..., length] = math.nan
        across, down = network(probe), network(probe.transpose(2, 3)).transpose(2, 3)
        spread = (across.isnan() | down.isnan()).any(2).any(1).flatten().nonzero()
        distance = int((spread - length).abs().max()) if len(spread) else length
        if distance < length // 2 + 16:  # further than that, part of the spread may have left the probe
            return distance
        if length >= _LONGEST_REACH:
            notice(f"The network may see further than {distance} pixels, so tiles may differ from the whole image.")
            return distance
        length *= 2
