"""The example image that `inspect` runs a network on."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.data.synthetic import draw_tubes, draw_vessels
from pdegcnn.geometry.images import crop, resize
from pdegcnn.inference.inputs import as_raster, read_one, reading_keys
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.spec import ModelSpec
from pdegcnn.models.weights import TrainedModel
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.prediction import Options, PredictionInput
from pdegcnn.tasks.registry import find_task

_CROPS = {2: 192, 3: 48}  # the side of the part that is shown, by the number of axes


def example_image(trained: TrainedModel, path: Path | None, scale: str) -> Tensor:
    """Return a batch of one: the middle of the file, preprocessed as for `predict`, or else a synthetic image."""
    spec = trained.network.spec
    fixed_size = None if spec.dense else trained.facts.image_size
    if path is None:
        return _synthetic_image(spec, fixed_size)
    task = find_task(trained.facts.task) if trained.facts.task else None
    if task is not None and task.predicts_from_raw_pixels:
        image, size = _normalized_by_task(task, trained, path), None
    else:
        read = read_one(trained, path)
        if fixed_size:
            return to_square(read.pixels, fixed_size, read.size)[None]
        image, size = to_tensor(read.pixels), read.size

    factor = scale_factor(image, parse_scale(scale, trained.facts), trained.facts) or 1.0
    image = resize(image[None], *(max(1, round(extent * factor)) for extent in size or image.shape[1:]))
    side = _CROPS[spec.dimensions]
    starts = (max(0, (extent - side) // 2) for extent in image.shape[2:])
    return crop(image, (slice(start, start + side) for start in starts))


def _normalized_by_task(task: type[Task], trained: TrainedModel, path: Path) -> Tensor:
    """Return the first image [C, ...] that the task passes to its network when it predicts on this file."""
    spec, received = trained.network.spec, []

    def record(images: Tensor, _size: object = None) -> Tensor:
        received.append(images[0])
        return images.new_zeros(len(images), spec.outputs, *(images.shape[2:] if spec.dense else ()))

    name, raster = as_raster(trained, path)
    task.predict(
        PredictionInput(name, raster, None, record, spec, trained.facts, reading_keys(trained), Options(), None)
    )
    return received[0]


def _synthetic_image(spec: ModelSpec, fixed_size: int | None) -> Tensor:
    """Return tubes in 3D, bright strokes on black for a network with a fixed image size, and else vessels."""
    random = np.random.default_rng(0)
    if spec.dimensions == 3:
        return to_tensor(draw_tubes(random, (fixed_size or 32,) * 3).image).expand(1, spec.in_channels, -1, -1, -1)
    if fixed_size:
        strokes = torch.nn.functional.pad(torch.from_numpy(draw_vessels(random, 20).label).float(), (4, 4, 4, 4))
        return resize(strokes.expand(1, spec.in_channels, -1, -1), fixed_size, fixed_size)
    return to_tensor(draw_vessels(random, channels=spec.in_channels).image)[None]
