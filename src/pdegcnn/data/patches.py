"""Segmentation data as a network gets it: random patches for training, and whole images for scoring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from pdegcnn.data.images import to_tensor
from pdegcnn.data.loaders import Batch

_ATTEMPTS = 50  # to find a patch with foreground, after which any patch will do
_PATCHES_PER_POOL = 256


class Sample(NamedTuple):
    image: np.ndarray  # [H, W, C]
    label: np.ndarray  # [H, W] of bool
    fov: np.ndarray | None = None


@dataclass
class Patches:
    """Square patches that contain foreground. Patch i of an epoch depends on the seed, the epoch and i alone.

    Each run of patches comes from a `pool` of that many images, so a set larger than memory is not read per patch.
    """

    samples: Sequence[Sample]
    size: int
    count: int
    seed: int
    pool: int
    overhang: float = 0.0  # the share of a patch that may be drawn past the edge, before it is moved back inside
    context: float = 1.0  # augmentation needs a window this many times as wide, which is mirrored at the image's edge

    @property
    def margin(self) -> int:
        return math.ceil(self.size * (self.context - 1) / 2)

    @property
    def whole(self) -> "WholeImages":
        return WholeImages(self.samples)

    def __len__(self) -> int:
        return self.count

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        patches = [_tensors(self._patch(index, epoch)) for index in indices]
        return {key: torch.stack([patch[key] for patch in patches]) for key in patches[0]}

    def _patch(self, index: int, epoch: int) -> Sample:
        random = np.random.default_rng([self.seed, epoch, index, 1])
        choice = random.integers(self.pool)
        if self.pool < len(self.samples):
            drawn = np.random.default_rng([self.seed, epoch, index // _PATCHES_PER_POOL, 2])
            choice = drawn.choice(len(self.samples), self.pool, replace=False)[choice]
        image, label, fov = self.samples[int(choice)]
        for _attempt in range(_ATTEMPTS):
            y, x = (self._start(random, extent - self.size) for extent in label.shape)
            window: Any = np.s_[y : y + self.size, x : x + self.size]
            if label[window].any():
                break
        if self.margin:
            window = np.ix_(self._widened(y, label.shape[0]), self._widened(x, label.shape[1]))
        return Sample(image[window], label[window], None if fov is None else fov[window])

    def _widened(self, start: int, extent: int) -> np.ndarray:
        return np.pad(np.arange(extent), self.margin, "reflect")[start : start + self.size + 2 * self.margin]

    def _start(self, random: np.random.Generator, last: int) -> int:
        beyond = round(self.overhang * self.size)
        return min(max(int(random.integers(-beyond, last + beyond + 1)), 0), last)


@dataclass
class WholeImages:
    """Batches of one, since sizes may differ."""

    samples: Sequence[Sample]

    def __len__(self) -> int:
        return len(self.samples)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        (index,) = indices
        return {key: tensor[None] for key, tensor in _tensors(self.samples[index]).items()}


def _tensors(sample: Sample) -> Batch:
    tensors = {"image": to_tensor(sample.image), "target": torch.from_numpy(sample.label)[None]}
    return tensors if sample.fov is None else tensors | {"fov": torch.from_numpy(sample.fov)[None]}
