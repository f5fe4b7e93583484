"""What a network does to an image before its first layer. None of it has parameters, and all of it is equivariant."""

import math

import torch
from torch import Tensor, nn

from pdegcnn.geometry import stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.models.spec import ModelSpec
from pdegcnn.ops import dispatch


class InputStage(nn.Module):
    """`normalize` as a module."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec, self.reach = spec, _radius(spec.input_highpass)

    def forward(self, images: Tensor) -> Tensor:
        return normalize(images, self.spec)


def normalize(images: Tensor, spec: ModelSpec) -> Tensor:
    if spec.input_mix:
        images = torch.stack([share * images[:, c : c + 1] for c, share in enumerate(spec.input_mix)]).sum(0)
    if (spec.input_mean, spec.input_std) != (0, 1):
        images = (images - spec.input_mean) / spec.input_std
    if spec.input_highpass:
        dtype, images = images.dtype, images.to(torch.promote_types(images.dtype, torch.float32))
        # Divided by the weight that falls inside the image, so that its edges do not darken.
        inside = _blur(images.new_ones(1, 1, *images.shape[2:]), spec.input_highpass)
        background = _blur(images, spec.input_highpass) / inside
        images = images - background
        if c := spec.input_contrast:
            images = dispatch.asinh(images / (c * (background.abs() + (spec.input_floor or c))))
        images = images.to(dtype)  # only now, since the contrast stage amplifies any rounding
    return images


def _radius(sigma: float) -> int:
    return math.ceil(3 * sigma)


@constant
def _gaussian(sigma: float) -> Tensor:
    return (-((stencils.offsets(2 * _radius(sigma) + 1) / sigma) ** 2) / 2).softmax(0)


def _blur(images: Tensor, sigma: float) -> Tensor:
    taps = _gaussian(sigma, like=images).expand(1, images.shape[1], *[1] * (images.dim() - 1), -1)
    for axis in range(-1, 1 - images.dim(), -1):
        table = taps.transpose(axis, -1)
        images = dispatch.correlate(images, table, tuple(extent // 2 for extent in table.shape[4:]))
    return images
