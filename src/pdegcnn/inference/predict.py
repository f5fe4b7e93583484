"""A trained network, applied to images."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.errors import InputError, summarize
from pdegcnn.inference.inputs import read_one
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.tiling import Segmenter
from pdegcnn.models.weights import Trained
from pdegcnn.sets.files.nifti import as_stored
from pdegcnn.sets.reading.lone import Read


class Predictor:
    def __init__(self, trained: Trained, scale: str) -> None:
        self.network, self.facts = trained
        self.device = next(self.network.parameters()).device
        self.segmenting = self.network.spec.task == "segmentation"
        self.scale = parse_scale(scale, self.facts) if self.segmenting else 1.0
        self._segment = Segmenter(self.network)

    def segment(self, read: Read, name: object) -> tuple[np.ndarray, Tensor]:
        """The mask, and the probabilities [1 or K, ...], on the image's own grid. No data is background."""
        image, missing = to_tensor(read.pixels), read.missing
        if (factor := scale_factor(image, self.scale, self.facts)) is None:
            notice(f"{name} shows no round field of view, so it is not rescaled. --scale sets a factor.")
        try:
            logits = self._segment(image[None].to(self.device), factor or 1.0, read.size)[0].cpu()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{name} cannot be segmented. {summarize(error)}") from None
        single = len(logits) == 1
        if missing is not None:
            logits[0 if single else 1 :, torch.from_numpy(missing)] = -torch.inf
        if single:
            return (logits[0] > 0).numpy(), logits.sigmoid_()
        return logits.max(0).indices.numpy(), logits.softmax(0)

    @torch.no_grad()
    def classify(self, read: Read) -> tuple[str, Tensor]:
        """The likeliest class, and the probability of each."""
        image = to_square(read.pixels, self.facts["image_size"], read.size)
        found = self.network(image[None].to(self.device))[0].softmax(0).cpu()
        return self.facts["classes"][int(found.argmax())], found


def predict_one(trained: Trained, given: Any, scale: str, probabilities: bool, overrides: Iterable[str] = ()) -> Any:
    """What `pdegcnn.predict` returns."""
    predictor, read = Predictor(trained, scale), read_one(trained, given, overrides)
    if not predictor.segmenting:
        name, found = predictor.classify(read)
        return found.numpy() if probabilities else name
    mask, found = predictor.segment(read, "The image")
    result = found.movedim(0, -1).squeeze(-1).numpy() if probabilities else mask
    return np.ascontiguousarray(as_stored(result, read.grid)) if read.grid else result
