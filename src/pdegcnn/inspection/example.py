"""The image that a network is shown."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.data.synthetic import draw_tubes, draw_vessels
from pdegcnn.geometry.images import crop, resize
from pdegcnn.inference.inputs import read_one
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.weights import TrainedModel

_CROPS = {2: 192, 3: 48}


def example_image(trained: TrainedModel, path: Path | None, scale: str) -> Tensor:
    """A batch of one: the middle of the file as the network would get it, or else a synthetic image or volume."""
    spec, random = trained.network.spec, np.random.default_rng(0)
    size = None if spec.dense else trained.facts.image_size
    if path is None and spec.dimensions == 3:
        return to_tensor(draw_tubes(random, (size or 32,) * 3).image).expand(1, spec.in_channels, -1, -1, -1)
    if path is None and size:
        strokes = torch.nn.functional.pad(torch.from_numpy(draw_vessels(random, 20).label).float(), (4, 4, 4, 4))
        return resize(strokes.expand(1, spec.in_channels, -1, -1), size, size)
    if path is None:
        return to_tensor(draw_vessels(random, channels=spec.in_channels).image)[None]
    read = read_one(trained, path)
    if size:
        return to_square(read.pixels, size, read.size)[None]
    image, side = to_tensor(read.pixels), _CROPS[spec.dimensions]
    factor = scale_factor(image, parse_scale(scale, trained.facts), trained.facts) or 1.0
    image = resize(image[None], *(max(1, round(extent * factor)) for extent in read.size or image.shape[1:]))
    starts = (max(0, (extent - side) // 2) for extent in image.shape[2:])
    return crop(image, (slice(start, start + side) for start in starts))
