"""Runs a segmentation network on an image of any size, in bounded memory."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from pdegcnn._console import notice
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import resize
from pdegcnn.models.networks import Network

TILE = 704  # the paper's network holds two feature maps of about 250 MB on a tile of this side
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
        for rows, columns in itertools.product(self._spans(height), self._spans(width)):
            (read_y, keep_y, write_y), (read_x, keep_x, write_x) = rows, columns
            logits[..., write_y, write_x] = self.network(image[..., read_y, read_x])[..., keep_y, keep_x]
        return logits

    def _spans(self, extent: int) -> Iterator[tuple[slice, slice, slice]]:
        """Along one axis: what a tile reads, which part of its result is right, and where that goes."""
        margin = self._reach or 0
        count = 1 if extent <= self.tile else math.ceil(extent / max(self.tile - 2 * margin, margin, 1))
        step = math.ceil(extent / count)
        size = min(extent, step + 2 * margin)  # the same for every tile, so that their memory is reused
        for start in range(0, extent, step):
            first, stop = min(max(start - margin, 0), extent - size), min(start + step, extent)
            yield slice(first, first + size), slice(start - first, stop - first), slice(start, stop)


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
