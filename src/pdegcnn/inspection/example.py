"""The image that a network is shown."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.data.synthetic import draw_vessels
from pdegcnn.geometry.images import resize
from pdegcnn.inference.inputs import read_one
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.weights import Trained

_CROP = 192


def example_image(trained: Trained, path: Path | None, scale: str) -> Tensor:
    """[1, C, H, W]: the middle of the file as the network would get it, or else a synthetic image."""
    channels, random = trained.network.spec.in_channels, np.random.default_rng(0)
    if trained.network.spec.task == "classification":
        size = trained.facts["image_size"]
        if path:
            return to_square(read_one(trained, path)[0], size)[None]
        strokes = torch.nn.functional.pad(torch.from_numpy(draw_vessels(random, 20).label).float(), (4, 4, 4, 4))
        return resize(strokes.expand(1, channels, -1, -1), size, size)
    if path is None:
        return to_tensor(draw_vessels(random, channels=channels).image)[None]
    image = to_tensor(read_one(trained, path)[0])
    factor = scale_factor(image, parse_scale(scale, trained.facts), trained.facts) or 1.0
    image = resize(image[None], *(max(1, round(extent * factor)) for extent in image.shape[1:]))
    top, left = (max(0, (extent - _CROP) // 2) for extent in image.shape[2:])
    return image[..., top : top + _CROP, left : left + _CROP]
