"""Augmentations: callables from a sample to a sample.

A sample is a dict with an `image` [C, H, W] in [0, 1], a `target` and perhaps a `fov`. Whatever has the image's two
last axes moves with it. Random numbers come from the global generators, which are seeded for each sample.
"""

import io
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from pdegcnn._parts import function_or_instance
from pdegcnn._randomness import borrowed, seed_all
from pdegcnn._schema import check_values, setting
from pdegcnn.errors import InputError

Tensors = dict[str, Tensor]
Augmentation = Callable[[Tensors], Tensors]


@dataclass
class _Sometimes:
    probability: float = setting(1.0, 0, 1)

    def __post_init__(self) -> None:
        check_values(self)

    def __call__(self, sample: Tensors) -> Tensors:
        return self.apply(sample) if random.random() < self.probability else sample

    def apply(self, sample: Tensors) -> Tensors:
        return sample | {"image": self.change(sample["image"]).clamp(0, 1)}

    def change(self, image: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass
class Flip(_Sometimes):
    """Mirrors left and right half the time, and top and bottom likewise."""

    vertical: bool = True

    def apply(self, sample: Tensors) -> Tensors:
        axes = [axis for axis in ((-1, -2) if self.vertical else (-1,)) if random.random() < 0.5]
        return _move(sample, lambda planes: planes.flip(axes))


@dataclass
class QuarterTurn(_Sometimes):
    """Turns by a multiple of 90°, which blurs nothing."""

    def apply(self, sample: Tensors) -> Tensors:
        turns = random.randrange(4)
        return _move(sample, lambda planes: planes.rot90(turns, (-2, -1)))


@dataclass
class Turn(_Sometimes):
    """Turns by up to ± `degrees`."""

    degrees: float = setting(180.0, 0, 180)
    context = math.sqrt(2)

    def apply(self, sample: Tensors) -> Tensors:
        return _warp(sample, math.radians(random.uniform(-self.degrees, self.degrees)), 1.0)


@dataclass
class Scale(_Sometimes):
    """Magnifies by a factor from `low` to `high`, uniform in its logarithm."""

    low: float = setting(0.8, 0.25, 8)
    high: float = setting(1.4, 0.25, 8)

    @property
    def context(self) -> float:
        return 1 / min(self.low, self.high, 1)

    def apply(self, sample: Tensors) -> Tensors:
        return _warp(sample, 0.0, math.exp(random.uniform(math.log(self.low), math.log(self.high))))


@dataclass
class Colour(_Sometimes):
    """Multiplies the contrast, the brightness and each channel by up to e^± these."""

    contrast: float = setting(0.5, 0, 4)
    brightness: float = setting(0.2, 0, 4)
    channels: float = setting(0.2, 0, 4)

    def change(self, image: Tensor) -> Tensor:
        def factor(extent: float, count: int = 1) -> Tensor:
            return torch.empty(count, 1, 1).uniform_(-extent, extent).exp()

        mean = image.mean((1, 2), keepdim=True)
        gains = factor(self.brightness) * factor(self.channels, len(image))
        return (mean + (image - mean) * factor(self.contrast)) * gains


@dataclass
class Noise(_Sometimes):
    """Adds Gaussian noise with a deviation of up to `sigma`."""

    sigma: float = setting(0.02, 0, 1)

    def change(self, image: Tensor) -> Tensor:
        return image + random.uniform(0, self.sigma) * torch.randn_like(image)


@dataclass
class Blur(_Sometimes):
    """A Gaussian blur with a σ of up to `sigma` pixels."""

    probability: float = setting(0.5, 0, 1)
    sigma: float = setting(1.0, high=32, above=0)

    def change(self, image: Tensor) -> Tensor:
        sigma = self.sigma * (1 - random.random())
        radius = math.ceil(3 * sigma)
        taps = (-((torch.arange(-radius, radius + 1) / sigma) ** 2) / 2).softmax(0)
        padded = functional.pad(image, [radius] * 4, "replicate")
        return (padded.unfold(2, len(taps), 1) @ taps).unfold(1, len(taps), 1) @ taps


@dataclass
class Jpeg(_Sometimes):
    """Compresses at a quality from `low` to `high`: three channels as colour, and any others each as grey."""

    probability: float = setting(0.5, 0, 1)
    low: int = setting(60, 1, 100)
    high: int = setting(95, 1, 100)

    def change(self, image: Tensor) -> Tensor:
        quality, pixels = round(random.uniform(self.low, self.high)), (image.clamp(0, 1) * 255).round().byte().numpy()
        decoded = []
        for picture in [np.moveaxis(pixels, 0, -1)] if len(image) == 3 else pixels:
            Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=quality)
            decoded.append(np.asarray(Image.open(file)))
        return torch.from_numpy(np.dstack(decoded)).movedim(-1, 0) / 255


AUGMENTATIONS = {
    "flip": Flip,
    "quarter_turn": QuarterTurn,
    "turn": Turn,
    "scale": Scale,
    "colour": Colour,
    "noise": Noise,
    "blur": Blur,
    "jpeg": Jpeg,
}


def _move(sample: Tensors, move: Callable[[Tensor], Tensor]) -> Tensors:
    size = sample["image"].shape[-2:]
    return {key: move(value) if value.shape[-2:] == size else value for key, value in sample.items()}


def _warp(sample: Tensors, angle: float, factor: float) -> Tensors:
    height, width = sample["image"].shape[-2:]
    cos, sin = math.cos(angle) / factor, math.sin(angle) / factor
    matrix = torch.tensor([[[cos, sin * height / width, 0], [-sin * width / height, cos, 0]]])
    grid = functional.affine_grid(matrix, [1, 1, height, width], align_corners=False)

    def interpolate(planes: Tensor) -> Tensor:
        if planes.is_floating_point():
            return functional.grid_sample(planes[None], grid, padding_mode="border", align_corners=False)[0]
        values = planes.unique()  # each class is interpolated, since nearest neighbours would fray thin lines
        return values[interpolate((planes == values[:, None, None]).float()).max(0, keepdim=True).indices]

    return _move(sample, interpolate)


class Pipeline:
    """Augmentations in turn. One with a `context` gets a patch that many times as wide, to be cropped afterwards."""

    def __init__(self, steps: object) -> None:
        listed = steps if isinstance(steps, list | tuple) else [] if steps is None else [steps]
        self.steps: list[Augmentation] = [
            step if callable(step) else function_or_instance(step, "data.augment", AUGMENTATIONS) for step in listed
        ]
        self.context = math.prod(getattr(step, "context", 1.0) for step in self.steps)

    def __call__(self, batch: Tensors, seeds: Sequence[tuple[int, ...]], margin: int) -> Tensors:
        samples = []
        with borrowed():
            for index, seed in enumerate(seeds):
                seed_all(*seed)
                sample = {key: value[index] for key, value in batch.items()}
                for step in self.steps:
                    sample = _checked(step(sample), step)
                samples.append(_move(sample, lambda x: x[..., margin:-margin, margin:-margin]) if margin else sample)
        return {key: torch.stack([sample[key] for sample in samples]) for key in samples[0]}


def _checked(sample: Tensors, step: Augmentation) -> Tensors:
    if not isinstance(sample, dict) or not all(isinstance(sample.get(key), Tensor) for key in ("image", "target")):
        raise InputError(f"data.augment: {step} must return a dict with the tensors 'image' and 'target'.")
    if sample["target"].dim() == 3 and sample["target"].shape[1:] != sample["image"].shape[1:]:
        raise InputError(f"data.augment: {step} gave the image and the target different sizes.")
    return sample
