"""A trained network, applied to images."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pdegcnn._console import notice
from pdegcnn.data.images import to_square, to_tensor
from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError, summarize
from pdegcnn.inference.inputs import read_one
from pdegcnn.models.scale import parse_scale, scale_factor
from pdegcnn.models.tiling import Segmenter
from pdegcnn.models.weights import Trained


class Predictor:
    def __init__(self, trained: Trained, scale: str) -> None:
        self.network, self.facts = trained
        self.device = next(self.network.parameters()).device
        self.segmenting = self.network.spec.task == "segmentation"
        self.scale = parse_scale(scale, self.facts) if self.segmenting else 1.0
        self._segment = Segmenter(self.network)

    def segment(self, image: Tensor, missing: np.ndarray | None, name: object) -> tuple[np.ndarray, Tensor]:
        """The mask [H, W], and the probabilities [1 or K, H, W]. Where the image has no data, it is background."""
        if (factor := scale_factor(image, self.scale, self.facts)) is None:
            notice(f"{name} shows no round field of view, so it is not rescaled. --scale sets a factor.")
        try:
            logits = self._segment(image[None].to(self.device), factor or 1.0)[0].cpu()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{name} cannot be segmented. {summarize(error)}") from None
        single = len(logits) == 1
        if missing is not None:
            logits[0 if single else 1 :, torch.from_numpy(missing)] = -torch.inf
        if single:
            return (logits[0] > 0).numpy(), logits.sigmoid_()
        return logits.max(0).indices.numpy(), logits.softmax(0)

    @torch.no_grad()
    def classify(self, pixels: np.ndarray) -> tuple[str, Tensor]:
        """The likeliest class, and the probability of each."""
        found = self.network(to_square(pixels, self.facts["image_size"])[None].to(self.device))[0].softmax(0).cpu()
        return self.facts["classes"][int(found.argmax())], found


def predict_one(trained: Trained, given: Any, scale: str, probabilities: bool, keys: DataSpec | None = None) -> Any:
    """What `pdegcnn.predict` returns."""
    predictor, (pixels, missing) = Predictor(trained, scale), read_one(trained, given, keys)
    if not predictor.segmenting:
        name, found = predictor.classify(pixels)
        return found.numpy() if probabilities else name
    mask, found = predictor.segment(to_tensor(pixels), missing, "The image")
    return found.movedim(0, -1).squeeze(-1).numpy() if probabilities else mask
