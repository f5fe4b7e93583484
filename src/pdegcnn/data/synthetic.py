"""Synthetic crossing vessels, generated on the spot. They need no download and resemble no patient."""

from functools import lru_cache

import numpy as np

from pdegcnn.data.base import Data
from pdegcnn.data.patches import Patches, Sample, WholeImages

_SIZE = 128
_COUNTS = {"train": 32, "test": 8}


def draw_vessels(random: np.random.Generator, size: int = _SIZE, channels: int = 3) -> Sample:
    """Faint winding curves on an uneven, noisy ground, among spots that are just as dark but are not vessels."""
    y, x = np.mgrid[:size, :size].astype(np.float32)
    shade, label = np.zeros((size, size)), np.zeros((size, size), bool)
    along = np.linspace(-1, 1, 200)
    for _ in range(max(2, size // 18)):
        heading = random.uniform(0, np.pi) + random.normal(0, 0.6) * np.sin(
            random.uniform(2, 7) * along + random.uniform(0, 7)
        )
        path = np.cumsum(np.exp(1j * heading)) * (size / 90)
        path += complex(*random.uniform(0.15 * size, 0.85 * size, 2)) - path[len(path) // 2]
        distance = np.abs((x + 1j * y)[..., None] - path.astype(np.complex64)).min(2)
        radius = random.uniform(0.9, 2.0)
        shade = np.maximum(shade, random.uniform(0.09, 0.2) * np.exp(-((distance / radius) ** 2) / 1.5))
        label |= distance < radius
    for _ in range(size // 6):
        (cy, cx), radius = random.uniform(0, size, 2), random.uniform(1.5, 3)
        shade = np.maximum(shade, 0.16 * np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (1.5 * radius**2)))
    slopes, phase = random.normal(0, 3 / size, 2), random.uniform(0, 7)
    grey = 0.6 + 0.1 * np.sin(slopes[0] * x + slopes[1] * y + phase) - shade + random.normal(0, 0.05, shade.shape)
    tint = np.resize([1.2, 0.75, 0.45], channels)
    return Sample((np.clip(grey[..., None] * tint, 0, 1) * 255).round().astype(np.uint8), label)


def draw_tubes(random: np.random.Generator, shape: tuple[int, ...] = (32, 32, 32)) -> Sample:
    """Bright straight tubes in a noisy volume."""
    points, distance = np.moveaxis(np.indices(shape), 0, -1), np.full(shape, np.inf)
    for _ in range(max(2, max(shape) // 8)):
        offsets, heading = points - random.uniform(0.2, 0.8, 3) * shape, random.normal(size=3)
        away = np.linalg.norm(np.cross(offsets, heading), axis=-1) / np.linalg.norm(heading)
        distance = np.minimum(distance, away / random.uniform(1.2, 2.5))
    grey = 0.3 + 0.4 * np.exp(-(distance**2) / 1.5) + random.normal(0, 0.04, shape)
    return Sample((np.clip(grey[..., None], 0, 1) * 255).round().astype(np.uint8), distance < 1)


@lru_cache(4)
def _draw_set(seed: int, channels: int) -> list[list[Sample]]:
    """This takes seconds, and a demo or a sweep asks for it with every run."""
    random = np.random.default_rng(seed)
    return [[draw_vessels(random, channels=channels) for _ in range(count)] for count in _COUNTS.values()]


class SyntheticVessels(Data):
    kind = "synthetic"
    draw_set = staticmethod(_draw_set)  # the training and the test samples, for a seed and a number of channels

    def _open(self) -> None:
        spec, (train, test) = self.spec, self.draw_set(self.spec.seed, self.channels)
        self.scoring_batch_size, self.shuffle = 1, False
        indices = self.split_arrays(len(train), len(test), [sample.label for sample in (*train, *test)])
        samples = {s: [(test if s == "test" else train)[index] for index in chosen] for s, chosen in indices.items()}
        self.splits = {split: WholeImages(each) for split, each in samples.items()}
        train, size = samples["train"], min(spec.patch_size, len(train[0].label))
        patches = Patches(train, size, spec.patches_per_epoch, self.seed, len(train), spec.patch_overhang)
        patches.context, patches.anywhere = self.augment.context, spec.patch_anywhere
        self.splits["train"] = patches.on_grid(spec.patch_overlap)
