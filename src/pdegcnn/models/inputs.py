"""The normalisation of an image before a network's first layer. It has no parameters, and is equivariant."""

import math

import torch
from torch import Tensor, nn

from pdegcnn.geometry import stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.models.spec import ModelSpec
from pdegcnn.ops import dispatch


class InputStage(nn.Module):
    """Applies `normalize`, as a module that can be tiled with the others."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec, self.reach = spec, _radius(spec.input_highpass)

    def forward(self, images: Tensor) -> Tensor:
        return normalize(images, self.spec)


def normalize(images: Tensor, spec: ModelSpec) -> Tensor:
    """Apply the `model.input_*` keys in turn: a channel mix, standardisation, a high-pass filter and contrast."""
    if spec.input_mix:
        images = torch.stack([weight * images[:, c : c + 1] for c, weight in enumerate(spec.input_mix)]).sum(0)
    if spec.input_mean:
        images = images - spec.input_mean
    if spec.input_std != 1:
        images = images / spec.input_std
    if spec.input_highpass:
        dtype = images.dtype
        images = images.to(torch.promote_types(images.dtype, torch.float32))
        # Divided by the weight that falls inside the image, so that its edges do not darken.
        inside = _blur(images.new_ones(1, 1, *images.shape[2:]), spec.input_highpass)
        background = _blur(images, spec.input_highpass) / inside
        images = images - background
        if spec.input_contrast:
            floor = spec.input_floor or spec.input_contrast
            images = dispatch.asinh(images / (spec.input_contrast * (background.abs() + floor)))
        images = images.to(dtype)  # only now, since the contrast stage amplifies any rounding
    return images


def _radius(sigma: float) -> int:
    return math.ceil(3 * sigma)


@constant
def _gaussian(sigma: float) -> Tensor:
    return (-((stencils.offsets(2 * _radius(sigma) + 1) / sigma) ** 2) / 2).softmax(0)


def _blur(images: Tensor, sigma: float) -> Tensor:
    """Return a Gaussian blur of each channel, one axis at a time, with zeros outside the image."""
    taps = _gaussian(sigma, like=images).expand(1, images.shape[1], *[1] * (images.dim() - 1), -1)
    for axis in range(-1, 1 - images.dim(), -1):
        table = taps.transpose(axis, -1)
        images = dispatch.correlate(images, table, tuple(extent // 2 for extent in table.shape[4:]))
    return images
