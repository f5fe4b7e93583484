"""Images and their masks as a network gets them: random patches for training, and whole images for scoring."""

import itertools
import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from pdegcnn.data.images import to_tensor
from pdegcnn.data.loaders import Batch
from pdegcnn.datasets.labels.label_map import VOID
from pdegcnn.errors import InputError

_ATTEMPTS = 50  # to find a patch with foreground, after which one is placed on it
_PATCHES_PER_POOL = 256
_CLASS_BALANCED = 0.5  # the share of patches that are placed on a class, if there are several


class Sample(NamedTuple):
    image: np.ndarray  # [H, W, C], or [D, H, W, C]
    label: np.ndarray  # [H, W] or [D, H, W], of bool, or of int16 with 0 the background and −1 void
    fov: np.ndarray | None = None
    original: np.ndarray | None = None  # the label of a resampled volume on its own grid, which `fov` is on too
    spacing: tuple[float, ...] | None = None  # of that grid, in millimetres


@dataclass
class Patches:
    """Squares or cubes that contain foreground. Patch i of an epoch depends on the seed, the epoch and i alone.

    Consecutive patches come from a `pool` of that many images, so that a dataset larger than memory is read seldom.
    With `images_by_class`, half of the patches are placed on a pixel of one class, and each class equally often.
    """

    samples: Sequence[Sample]
    size: int
    count: int
    seed: int
    pool: int
    overhang: float = 0.0  # the share of a patch that may be drawn past the edge, before it is moved back inside
    context: float = 1.0  # augmentation needs a window this many times as wide, which is mirrored at the image's edge
    images_by_class: dict[int, list[int]] = field(default_factory=dict)  # class → the samples that show it, in order
    anywhere: float = 0.0  # the share of patches that need no foreground

    @property
    def margin(self) -> int:
        return math.ceil(self.size * (self.context - 1) / 2)

    @property
    def whole(self) -> "WholeImages":
        return WholeImages(self.samples)

    def on_grid(self, overlap: int | None) -> "Patches":
        return self if overlap is None else GridPatches(self, overlap)

    def __len__(self) -> int:
        return self.count

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        patches = [_tensors(self._patch(index, epoch)) for index in indices]
        return {key: torch.stack([patch[key] for patch in patches]) for key in patches[0]}

    def _patch(self, index: int, epoch: int) -> Sample:
        random = np.random.default_rng([self.seed, epoch, index, 1])
        pool = self._pool(epoch, index // _PATCHES_PER_POOL)
        choice, wanted_class = pool[int(random.integers(self.pool))], None
        anywhere = bool(self.anywhere) and random.random() < self.anywhere
        if self.images_by_class and not anywhere and random.random() < _CLASS_BALANCED:
            choice, wanted_class = self._sample_of_a_class(random, pool) or (choice, None)
        image, label, fov = self._padded(self.samples[choice])
        corner = (
            self._random_corner(random, label, anywhere)
            if wanted_class is None
            else self._corner_around(random, label == wanted_class)
        )
        return self._cut(image, label, fov, corner)

    def _cut(self, image: np.ndarray, label: np.ndarray, fov: np.ndarray | None, corner: Sequence[int]) -> Sample:
        window: Any = np.ix_(*map(self._indices_with_margin, corner, label.shape)) if self.margin else self._box(corner)
        return Sample(image[window], label[window], None if fov is None else fov[window])

    def _padded(self, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Pad an image that is smaller than a patch. Its padding is void."""
        image, label, fov, *_ = sample
        lacking = [max(0, self.size - extent) for extent in label.shape]
        if any(lacking):
            sides = [(amount // 2, amount - amount // 2) for amount in lacking]
            image = np.pad(image, [*sides, (0, 0)], "edge")
            label = np.pad(label.astype(np.int16), sides, constant_values=VOID)
            fov = np.pad(fov, sides) if fov is not None and label.ndim == 2 else None
        return image, label, fov if label.ndim == 2 else None

    def _box(self, corner: Sequence[int]) -> tuple[slice, ...]:
        return tuple(slice(start, start + self.size) for start in corner)

    def _pool(self, epoch: int, number: int) -> Sequence[int]:
        if self.pool == len(self.samples):
            return range(self.pool)
        random = np.random.default_rng([self.seed, epoch, number, 2])
        pool = random.choice(len(self.samples), self.pool, replace=False).tolist()
        # Chance alone would seldom bring an image of a rare class.
        replaceable = math.ceil(_CLASS_BALANCED * self.pool)
        kept = pool[replaceable:]
        lacking = [
            wanted_class
            for wanted_class in random.permutation(list(self.images_by_class)).tolist()
            if not self._samples_with(wanted_class, kept)
        ]
        for index, wanted_class in enumerate(lacking[:replaceable]):
            pool[index] = self.images_by_class[wanted_class][random.integers(len(self.images_by_class[wanted_class]))]
        return pool

    def _sample_of_a_class(self, random: np.random.Generator, pool: Sequence[int]) -> tuple[int, int] | None:
        """Draw a class, and a sample of the pool that has it."""
        for wanted_class in random.permutation(list(self.images_by_class)).tolist():
            candidates = (
                self.images_by_class[wanted_class]
                if self.pool == len(self.samples)
                else self._samples_with(wanted_class, pool)
            )
            if candidates:
                return candidates[random.integers(len(candidates))], wanted_class
        return None

    def _samples_with(self, wanted_class: int, pool: Sequence[int]) -> list[int]:
        candidates = self.images_by_class[wanted_class]
        return [index for index in pool if candidates[bisect(candidates, index) - 1] == index]

    def _random_corner(self, random: np.random.Generator, label: np.ndarray, anywhere: bool) -> list[int]:
        for _attempt in range(_ATTEMPTS):
            corner = [self._start(random, extent - self.size) for extent in label.shape]
            if anywhere or label[self._box(corner)].max() > 0:
                return corner
        return self._corner_around(random, label > 0) if label.max() > 0 else corner

    def _corner_around(self, random: np.random.Generator, wanted: np.ndarray) -> list[int]:
        """Return the corner of a patch that has one of the `wanted` pixels anywhere in it."""
        places = np.flatnonzero(wanted)
        pixel = np.unravel_index(random.choice(places) if len(places) else 0, wanted.shape)
        corner = pixel - random.integers(self.size, size=wanted.ndim)
        return np.clip(corner, 0, np.subtract(wanted.shape, self.size)).tolist()

    def _indices_with_margin(self, start: int, extent: int) -> np.ndarray:
        return np.pad(np.arange(extent), self.margin, "reflect")[start : start + self.size + 2 * self.margin]

    def _start(self, random: np.random.Generator, last: int) -> int:
        beyond = round(self.overhang * self.size)
        return min(max(int(random.integers(-beyond, last + beyond + 1)), 0), last)


class GridPatches(Patches):
    """An epoch is every patch with foreground of a grid whose last row and column end at the edge, in a new order."""

    def __init__(self, like: Patches, overlap: int) -> None:
        super().__init__(**vars(like))
        if overlap >= self.size:
            raise InputError(f"data.patch_overlap is {overlap}, but must be below the patches' size, {self.size}.")
        self.corners = [self._corners(self._padded(sample)[1], self.size - overlap) for sample in self.samples]
        self.count = sum(map(len, self.corners))
        self._orders: dict[int, list[tuple[int, Sequence[int]]]] = {}  # of the latest epoch

    def _corners(self, label: np.ndarray, stride: int) -> list[Sequence[int]]:
        starts = [[*range(0, extent - self.size, stride), extent - self.size] for extent in label.shape]
        return [corner for corner in itertools.product(*starts) if label[self._box(corner)].max() > 0]

    def _patch(self, index: int, epoch: int) -> Sample:
        if epoch not in self._orders:
            self._orders = {epoch: self._order(epoch)}
        choice, corner = self._orders[epoch][index]
        return self._cut(*self._padded(self.samples[choice]), corner)

    def _order(self, epoch: int) -> list[tuple[int, Sequence[int]]]:
        random = np.random.default_rng([self.seed, epoch, 6])
        choices, order = random.permutation(len(self.samples)).tolist(), []
        for start in range(0, len(choices), self.pool):
            pool = [(one, corner) for one in choices[start : start + self.pool] for corner in self.corners[one]]
            order += [pool[place] for place in random.permutation(len(pool))]
        return order


@dataclass
class WholeImages:
    """Whole images in batches of one, since their sizes may differ."""

    samples: Sequence[Sample]

    def __len__(self) -> int:
        return len(self.samples)

    def batch(self, indices: Sequence[int], epoch: int) -> Batch:
        (index,) = indices
        return {key: tensor[None] for key, tensor in _tensors(self.samples[index]).items()}


def _tensors(sample: Sample) -> Batch:
    masks = {"target": sample.label, "fov": sample.fov, "original": sample.original}
    tensors = {key: torch.from_numpy(mask)[None] for key, mask in masks.items() if mask is not None}
    spacing = {"spacing": torch.tensor(sample.spacing, dtype=torch.float32)} if sample.spacing else {}
    return {"image": to_tensor(sample.image)} | tensors | spacing
