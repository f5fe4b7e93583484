"""The augmentations that ship, and their short names."""

import io
import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from pdegcnn._schema import check_values, setting

Tensors = dict[str, Tensor]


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
        return move(sample, lambda planes: planes.flip(axes))


@dataclass
class QuarterTurn(_Sometimes):
    """Turns by a multiple of 90°, which blurs nothing."""

    def apply(self, sample: Tensors) -> Tensors:
        turns = random.randrange(4)
        return move(sample, lambda planes: planes.rot90(turns, (-2, -1)))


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


def move(sample: Tensors, how: Callable[[Tensor], Tensor]) -> Tensors:
    size = sample["image"].shape[-2:]
    return {key: how(value) if value.shape[-2:] == size else value for key, value in sample.items()}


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

    return move(sample, interpolate)
