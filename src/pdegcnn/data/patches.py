"""Segmentation data as a network gets it: random patches for training, and whole images for scoring."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from pdegcnn.data.images import to_tensor
from pdegcnn.data.loaders import Batch

_ATTEMPTS = 50  # to find a patch with foreground, after which one is placed on it
_PATCHES_PER_POOL = 256
_AIMED = 0.5  # the share of patches that are placed on a class, if there are several


class Sample(NamedTuple):
    image: np.ndarray  # [H, W, C]
    label: np.ndarray  # [H, W] of bool, or of int16 with 0 the background and −1 void
    fov: np.ndarray | None = None


@dataclass
class Patches:
    """Square patches that contain foreground. Patch i of an epoch depends on the seed, the epoch and i alone.

    Each run of patches comes from a `pool` of that many images, so a set larger than memory is not read per patch.
    With `holders`, half of the patches are placed on a pixel of one class, and each class has as many turns.
    """

    samples: Sequence[Sample]
    size: int
    count: int
    seed: int
    pool: int
    overhang: float = 0.0  # the share of a patch that may be drawn past the edge, before it is moved back inside
    context: float = 1.0  # augmentation needs a window this many times as wide, which is mirrored at the image's edge
    holders: dict[int, list[int]] = field(default_factory=dict)  # class → the samples that show it, in order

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
        pool = self._pool(epoch, index // _PATCHES_PER_POOL)
        choice, aim = pool[int(random.integers(self.pool))], None
        if self.holders and random.random() < _AIMED:
            choice, aim = self._aim(random, pool) or (choice, None)
        image, label, fov = self.samples[choice]
        y, x = self._anywhere(random, label) if aim is None else self._around(random, label == aim)
        window: Any = np.s_[y : y + self.size, x : x + self.size]
        if self.margin:
            window = np.ix_(self._widened(y, label.shape[0]), self._widened(x, label.shape[1]))
        return Sample(image[window], label[window], None if fov is None else fov[window])

    def _pool(self, epoch: int, number: int) -> Sequence[int]:
        if self.pool == len(self.samples):
            return range(self.pool)
        random = np.random.default_rng([self.seed, epoch, number, 2])
        pool = random.choice(len(self.samples), self.pool, replace=False).tolist()
        # Chance alone would seldom bring an image of a rare class.
        kept = pool[(free := math.ceil(_AIMED * self.pool)) :]
        lacking = [aim for aim in random.permutation(list(self.holders)).tolist() if not self._showing(aim, kept)]
        for place, aim in enumerate(lacking[:free]):
            pool[place] = self.holders[aim][random.integers(len(self.holders[aim]))]
        return pool

    def _aim(self, random: np.random.Generator, pool: Sequence[int]) -> tuple[int, int] | None:
        """A sample of the pool, and a class that it shows."""
        for aim in random.permutation(list(self.holders)).tolist():
            if holders := self.holders[aim] if self.pool == len(self.samples) else self._showing(aim, pool):
                return holders[random.integers(len(holders))], aim
        return None

    def _showing(self, aim: int, pool: Sequence[int]) -> list[int]:
        holders = self.holders[aim]
        return [index for index in pool if holders[bisect(holders, index) - 1] == index]

    def _anywhere(self, random: np.random.Generator, label: np.ndarray) -> tuple[int, int]:
        for _attempt in range(_ATTEMPTS):
            y, x = (self._start(random, extent - self.size) for extent in label.shape)
            if label[y : y + self.size, x : x + self.size].max() > 0:
                return y, x
        return self._around(random, label > 0) if label.max() > 0 else (y, x)

    def _around(self, random: np.random.Generator, wanted: np.ndarray) -> tuple[int, int]:
        """The corner of a patch that has one of the `wanted` pixels anywhere in it."""
        places = np.flatnonzero(wanted)
        pixel = np.unravel_index(random.choice(places) if len(places) else 0, wanted.shape)
        y, x = np.clip(pixel - random.integers(self.size, size=2), 0, np.subtract(wanted.shape, self.size)).tolist()
        return y, x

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
