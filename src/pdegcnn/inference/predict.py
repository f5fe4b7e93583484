"""Trained networks, applied to images."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdegcnn.common.console import notice
from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.datasets.files.nifti import as_stored
from pdegcnn.datasets.preprocessing.unlabelled import Read
from pdegcnn.errors import InputError, summarize
from pdegcnn.inference.ensemble import Ensemble
from pdegcnn.inference.inputs import read_one
from pdegcnn.inference.runs import LoadedRun


class Predictor:
    def __init__(self, runs: Sequence[LoadedRun], scale: str, mirror: bool, device: torch.device) -> None:
        self.network, self.device = Ensemble(runs, scale, mirror).to(device), device
        self.trained, self.segmenting = runs[0].trained, self.network.segmenting

    def segment(self, read: Read, name: object) -> tuple[np.ndarray, Tensor]:
        """The mask, and the probabilities [1 or K, ...], on the image's own grid. No data is background."""
        image, missing = to_tensor(read.pixels), read.missing
        if None in self.network.factors(image):
            notice(f"{name} shows no round field of view, so it is not rescaled. --scale sets a factor.")
        try:
            logits = self.network(image[None].to(self.device), read.size)[0].cpu()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{name} cannot be segmented. {summarize(error)}") from None
        single = len(logits) == 1
        if missing is not None:
            logits[0 if single else 1 :, torch.from_numpy(missing)] = -torch.inf
        if single:
            return (logits[0] > 0).numpy(), logits.sigmoid_()
        return logits.max(0).indices.numpy(), logits.softmax(0)

    def classify(self, read: Read) -> tuple[str, Tensor]:
        """The likeliest class, and the probability of each."""
        image = to_square(read.pixels, self.trained.facts.image_size or 0, read.size)
        found = self.network(image[None].to(self.device))[0].softmax(0).cpu()
        return self.trained.facts.classes[int(found.argmax())], found

    def one(self, given: Any, probabilities: bool, overrides: Iterable[str] = ()) -> Any:
        """What `pdegcnn.predict` returns."""
        read = read_one(self.trained, given, overrides)
        if not self.segmenting:
            name, found = self.classify(read)
            return found.numpy() if probabilities else name
        mask, found = self.segment(read, "The image")
        result = found.movedim(0, -1).squeeze(-1).numpy() if probabilities else mask
        return np.ascontiguousarray(as_stored(result, read.grid)) if read.grid else result
