"""What a network does to an image before its first layer. None of it has parameters, and all of it is equivariant."""

import math

import torch
from torch import Tensor

from pdegcnn.geometry import stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.models.spec import ModelSpec
from pdegcnn.ops import dispatch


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
            images = dispatch.asinh(images / (c * (background.abs() + c)))
        images = images.to(dtype)  # only now, since the contrast stage amplifies any rounding
    return images


@constant
def _gaussian(sigma: float) -> Tensor:
    return (-((stencils.offsets(2 * math.ceil(3 * sigma) + 1) / sigma) ** 2) / 2).softmax(0)


def _blur(images: Tensor, sigma: float) -> Tensor:
    taps = _gaussian(sigma, like=images)
    table, radius = taps.expand(1, images.shape[1], 1, 1, 1, -1), len(taps) // 2
    return dispatch.correlate(dispatch.correlate(images, table, (0, radius)), table.transpose(4, 5), (radius, 0))
