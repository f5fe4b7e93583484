"""What a task is given to predict for one image, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.preprocessing.unlabelled import Read
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.models.spec import ModelSpec


class Options(NamedTuple):
    threshold: float | None = None
    probabilities: bool = False
    overlay: bool = False


@dataclass
class PredictionInput:
    """One image for trained weights to predict on."""

    name: str
    raster: Raster  # as the file stores it
    preprocessed: Read | None  # as training read its images; None for a task that `predicts_from_raw_pixels`
    network: Callable[..., Tensor]  # images [B, C, ...] → outputs on the CPU; tiled, and averaged over the runs
    model: ModelSpec
    facts: DatasetFacts  # about the training data
    keys: DataSpec  # the user's data.* keys on how to read it
    options: Options
    suffix: str | None  # of the files that will be written, such as ".png"; None if no files are wanted

    @property
    def image(self) -> Read:
        assert self.preprocessed is not None
        return self.preprocessed

    def outputs(self) -> Tensor:
        """Run the network on the image as it was run in training, and return a batch of one."""
        if self.facts.image_size:
            return self.network(to_square(self.image.pixels, self.facts.image_size, self.image.size)[None])
        return self.network(to_tensor(self.image.pixels)[None])


@dataclass
class Prediction:
    value: Any  # what `pdegcnn.predict` returns. If the task is dense, an array with any channels last
    row: dict[str, Any] = field(default_factory=dict)  # the image's line in predictions.csv
    # The files to write, by what follows the image's name. An array goes into the input's format, on its grid.
    files: dict[str, np.ndarray | Image.Image] = field(default_factory=dict)


def channels_last(values: Tensor) -> np.ndarray:
    """[C, ...] → [..., C], or [...] for one channel."""
    return values.movedim(0, -1).squeeze(-1).numpy()
