"""Predicted masks as files and as pictures."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from pdegcnn.data.images import to_pil, to_tensor
from pdegcnn.datasets.files.listing import normalize_name
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.labels.rendering import overlay, to_mask, to_values
from pdegcnn.datasets.slices import middle_of, three_slices
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.tasks.activations import apply_threshold
from pdegcnn.tasks.display import EvaluatedCase, Example, to_rgb
from pdegcnn.tasks.prediction import Prediction, PredictionInput, channels_last

_FALSE_POSITIVE, _FALSE_NEGATIVE, _VOID = (1.0, 0.55, 0.0), (0.2, 0.55, 1.0), (0.4, 0.4, 0.4)
_VOID_BYTE = 255  # −1 as W&B gets it


def decide(logits: Tensor) -> Tensor:
    """Logits [B, 1 or K, ...] → a mask [B, ...], of bool for one logit and else of class indices."""
    return logits[:, 0] > 0 if logits.shape[1] == 1 else logits.max(1).indices


def predict_mask(request: PredictionInput) -> Prediction:
    """Segment an image on its own grid. Pixels without data are background."""
    image, options = request.image, request.options
    logits = request.network(to_tensor(image.pixels)[None], image.size)
    single = logits.shape[1] == 1
    if image.missing is not None:
        logits[0, 0 if single else 1 :, torch.from_numpy(image.missing)] = -torch.inf
    mask = decide(apply_threshold(logits, "softmax", options.threshold))[0].numpy()
    probabilities = None
    if options.probabilities:
        probabilities = logits[0].sigmoid_() if single else logits[0].softmax(0)
    files = _files(request, mask.astype(np.int16), probabilities) if request.suffix else {}
    return Prediction(mask if probabilities is None else channels_last(probabilities), files=files)


def probability_suffixes(classes: Sequence[str]) -> list[str]:
    if len(classes) <= 2:
        return ["_probability"]
    names = [re.sub(r"\W+", "-", name)[:40] for name in classes]
    unique = len(set(map(normalize_name, names))) == len(names)
    return [f"_probability_{name if unique else number}" for number, name in enumerate(names)]


def _files(
    request: PredictionInput, mask: np.ndarray, probabilities: Tensor | None
) -> dict[str, np.ndarray | Image.Image]:
    labels, as_png = _label_map(request), request.suffix == ".png"
    files = {"": to_mask(mask, labels) if as_png else to_values(mask, labels)}
    if probabilities is not None:
        for suffix, plane in zip(probability_suffixes(labels.names), probabilities.numpy(), strict=True):
            files[suffix] = Image.fromarray((plane * 65535).round().astype(np.uint16)) if as_png else plane
    if request.options.overlay:
        pixels = request.image.pixels
        if request.image.grid:  # a volume is shown by three slices through what was found
            pixels, mask = (three_slices(each, middle_of(mask), request.image.size) for each in (pixels, mask))
        files["_overlay"] = overlay(to_pil(to_tensor(pixels)), mask, labels)
    return files


def _label_map(request: PredictionInput) -> Labels:
    """Return the values that the training masks had. Weights that know none get 0 and 255, or class numbers."""
    if labels := StoredPreprocessing.of(request.facts, request.model.in_channels).labels:
        return labels
    values = [0, 255] if request.model.mask_classes == 2 else range(request.model.mask_classes)
    return Labels([[value] for value in values], names=request.facts.classes or list(map(str, values)))


def show_errors(case: EvaluatedCase) -> Example:
    """Draw a mask's errors in colour. A volume is shown by the slice with the most foreground."""
    predicted = decide(case.output[None])[0].long().numpy()
    label = case.target.reshape(predicted.shape).long().numpy()
    depth = middle_of(label)[0] if label.ndim == 3 else None
    if depth is not None:
        predicted, label = predicted[depth], label[depth]
    legend = "Orange is a false positive, and blue a false negative."
    return Example(to_rgb(case.image, depth=depth), _paint(label, label), _paint(predicted, label), legend)


def _paint(predicted: np.ndarray, label: np.ndarray) -> np.ndarray:
    """What is right is white, or with several classes in a pale colour for each."""
    from matplotlib import colormaps

    colours = np.array([(0, 0, 0), (1, 1, 1), *colormaps["Pastel2"](np.arange(254) % 4 * 2)[:, :3]])
    picture = colours[label.clip(0, 255)]
    picture[(predicted != label) & (predicted > 0)] = _FALSE_POSITIVE
    picture[(predicted == 0) & (label > 0)] = _FALSE_NEGATIVE
    picture[label < 0] = _VOID
    return picture


def wandb_overlays(cases: Sequence[EvaluatedCase], classes: Sequence[str]) -> list[Any]:
    import wandb

    layered = [_layers(case) for case in cases]
    names = dict(enumerate(classes)) | {_VOID_BYTE: "void"}
    height, width = (max(image.shape[axis] for image, _ in layered) for axis in (1, 2))

    def pad(picture: Tensor, value: int) -> Tensor:
        """W&B draws a list of images as if all had the size of the first."""
        return functional.pad(picture, (0, width - picture.shape[-1], 0, height - picture.shape[-2]), value=value)

    overlays = []
    for case, (image, masks) in zip(cases, layered, strict=True):
        layers = {
            name: {"mask_data": pad(mask.long(), _VOID_BYTE).numpy().astype(np.uint8), "class_labels": names}
            for name, mask in masks.items()
        }
        overlays.append(wandb.Image(to_pil(pad(image, 0)), caption=case.name, masks=layers))
    return overlays


def _layers(case: EvaluatedCase) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the image and its two masks. A volume is shown by three slices through its label."""
    image, predicted = case.image, decide(case.output[None])[0]
    masks = {"prediction": predicted, "label": case.target.reshape(predicted.shape)}
    if image.dim() == 4:
        through = middle_of(masks["label"].numpy())
        image = torch.from_numpy(three_slices(image.movedim(0, -1).numpy(), through)).movedim(-1, 0)
        masks = {name: torch.from_numpy(three_slices(mask.numpy(), through)) for name, mask in masks.items()}
    return image, masks
