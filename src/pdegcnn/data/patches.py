"""Segmentation data as a network gets it: random patches for training, and whole images for scoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from pdegcnn.data.base import Batch
from pdegcnn.data.images import to_tensor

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

    @property
    def whole(self) -> "WholeImages":
        return WholeImages(self.samples)

    def __len__(self) -> int:
        return self.count

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        images, labels = zip(*(self._patch(index, epoch) for index in indices), strict=True)
        return {"image": torch.stack(images), "target": torch.from_numpy(np.stack(labels))[:, None]}

    def _patch(self, index: int, epoch: int) -> tuple[torch.Tensor, np.ndarray]:
        random = np.random.default_rng([self.seed, epoch, index, 1])
        choice = random.integers(self.pool)
        if self.pool < len(self.samples):
            drawn = np.random.default_rng([self.seed, epoch, index // _PATCHES_PER_POOL, 2])
            choice = drawn.choice(len(self.samples), self.pool, replace=False)[choice]
        image, label, _ = self.samples[int(choice)]
        for _attempt in range(_ATTEMPTS):
            y, x = (self._start(random, extent - self.size) for extent in label.shape)
            window = np.s_[y : y + self.size, x : x + self.size]
            if label[window].any():
                break
        return to_tensor(image[window]), label[window]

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
        image, label, fov = self.samples[index]
        batch = {"image": to_tensor(image)[None], "target": torch.from_numpy(label)[None, None]}
        return batch if fov is None else {**batch, "fov": torch.from_numpy(fov)[None, None]}
