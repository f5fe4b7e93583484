"""The augmentations that ship, and their short names."""

import io
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from pdegcnn.common.schema import check_values, setting
from pdegcnn.errors import InputError
from pdegcnn.geometry import se3
from pdegcnn.geometry.images import transform_labels, warp

Tensors = dict[str, Tensor]


@dataclass
class _Augmentation:
    """Is applied with `probability`. A subclass defines `change` for the image alone, or `apply` for the sample."""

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
class Flip(_Augmentation):
    """Mirrors left and right half the time, and each other axis likewise."""

    vertical: bool = True

    def apply(self, sample: Tensors) -> Tensors:
        axes = [axis for axis in range(-1, -1 - (_axes(sample) if self.vertical else 1), -1) if random.random() < 0.5]
        return move(sample, lambda planes: planes.flip(axes))


@dataclass
class QuarterTurn(_Augmentation):
    """Rotates by a multiple of 90°, which blurs nothing."""

    def apply(self, sample: Tensors) -> Tensors:
        if _axes(sample) == 3:
            return move(sample, partial(se3.rotate, matrix=se3.cube_rotations()[random.randrange(24)]))
        turns = random.randrange(4)
        return move(sample, lambda planes: planes.rot90(turns, (-2, -1)))


@dataclass
class Turn(_Augmentation):
    """Rotates by up to ± `degrees`, a volume about any axis."""

    degrees: float = setting(180.0, 0, 180)
    context = math.sqrt(2)

    def apply(self, sample: Tensors) -> Tensors:
        if _axes(sample) == 3:
            return _warp(sample, se3.random_rotation(self.degrees))
        angle = math.radians(random.uniform(-self.degrees, self.degrees))
        cos, sin = math.cos(angle), math.sin(angle)
        return _warp(sample, torch.tensor([[cos, sin], [-sin, cos]], dtype=torch.float64))


@dataclass
class Scale(_Augmentation):
    """Magnifies by a factor from `low` to `high`, uniform in its logarithm."""

    low: float = setting(0.8, 0.25, 8)
    high: float = setting(1.4, 0.25, 8)

    @property
    def context(self) -> float:
        return 1 / min(self.low, self.high, 1)

    def apply(self, sample: Tensors) -> Tensors:
        factor = math.exp(random.uniform(math.log(self.low), math.log(self.high)))
        return _warp(sample, torch.eye(_axes(sample), dtype=torch.float64) / factor)


@dataclass
class Colour(_Augmentation):
    """Multiplies the contrast, the brightness and each channel by up to e^± these."""

    contrast: float = setting(0.5, 0, 4)
    brightness: float = setting(0.2, 0, 4)
    channels: float = setting(0.2, 0, 4)

    def change(self, image: Tensor) -> Tensor:
        def factor(extent: float, count: int = 1) -> Tensor:
            return torch.empty(count, *[1] * (image.dim() - 1)).uniform_(-extent, extent).exp()

        mean = image.mean(list(range(1, image.dim())), keepdim=True)
        gains = factor(self.brightness) * factor(self.channels, len(image))
        return (mean + (image - mean) * factor(self.contrast)) * gains


@dataclass
class Noise(_Augmentation):
    """Adds Gaussian noise with a deviation of up to `sigma`."""

    sigma: float = setting(0.02, 0, 1)

    def change(self, image: Tensor) -> Tensor:
        return noisy(image, random.uniform(0, self.sigma))


@dataclass
class Blur(_Augmentation):
    """A Gaussian blur with a σ of up to `sigma` pixels."""

    probability: float = setting(0.5, 0, 1)
    sigma: float = setting(1.0, high=32, above=0)

    def change(self, image: Tensor) -> Tensor:
        return blurred(image, self.sigma * (1 - random.random()))


@dataclass
class Jpeg(_Augmentation):
    """Compresses at a quality from `low` to `high`: three channels as colour, and any others each as grey."""

    probability: float = setting(0.5, 0, 1)
    low: int = setting(60, 1, 100)
    high: int = setting(95, 1, 100)

    def change(self, image: Tensor) -> Tensor:
        return compressed(image, random.uniform(self.low, self.high))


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


def noisy(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn_like(image)


def blurred(image: Tensor, sigma: float) -> Tensor:
    radius = math.ceil(3 * sigma)
    taps = (-((torch.arange(-radius, radius + 1) / sigma) ** 2) / 2).softmax(0)
    image = functional.pad(image, [radius] * 2 * (image.dim() - 1), "replicate")
    for axis in range(image.dim() - 1, 0, -1):
        image = image.unfold(axis, len(taps), 1) @ taps
    return image


def compressed(image: Tensor, quality: float) -> Tensor:
    if image.dim() > 3:
        raise InputError("jpeg is for images, and not for volumes.")
    pixels, decoded = (image.clamp(0, 1) * 255).round().byte().numpy(), []
    for picture in [np.moveaxis(pixels, 0, -1)] if len(image) == 3 else pixels:
        file = io.BytesIO()
        Image.fromarray(picture).save(file, "JPEG", quality=round(quality))
        decoded.append(np.asarray(Image.open(file)))
    return torch.from_numpy(np.dstack(decoded)).movedim(-1, 0) / 255


def move(sample: Tensors, how: Callable[[Tensor], Tensor]) -> Tensors:
    """Apply a geometric transform to the image, and to every tensor of the sample that lies on its grid."""
    size = sample["image"].shape[1:]
    return {key: how(value) if value.shape[-len(size) :] == size else value for key, value in sample.items()}


def _axes(sample: Tensors) -> int:
    return sample["image"].dim() - 1


def _warp(sample: Tensors, matrix: Tensor) -> Tensors:
    def interpolate(planes: Tensor) -> Tensor:
        if planes.is_floating_point():
            return warp(planes[None], matrix, outside="border")[0]
        return transform_labels(planes, interpolate)

    return move(sample, interpolate)
