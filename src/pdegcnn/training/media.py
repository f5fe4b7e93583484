"""What a finished run shows in W&B besides its curves."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.data.images import to_pil
from pdegcnn.datasets.slices import middle_of, three_slices
from pdegcnn.models.tiling import TiledInference
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.classification import Classification
from pdegcnn.training.record import flat_scores
from pdegcnn.training.tracking import Tracker

_OVERLAYS = 3
_VOID = 255  # −1 as a byte


def log_outcome(tracker: Tracker, result: dict[str, Any], task: Task, data: Data | ExternalData, weights: Path) -> None:
    """Pictures that cannot be made cost neither the scores nor the weights."""
    values = flat_scores(result) | {"epoch": result["epochs"], "parameters": result["parameters"]}
    if scored := [split for split in ("validation", "test") if result[split]]:
        tracker.use(lambda _: values.update(_pictures(task, data, scored[-1])))
    tracker.log(values)
    tracker.use(lambda run: _log_weights(run, result["name"], weights))


def _pictures(task: Task, data: Data | ExternalData, split: str) -> dict[str, Any]:
    if isinstance(task, Classification):
        names = task.classes or [str(number) for number in range(len(task.confusion))]
        return {f"{split}/confusion": _confusion(task.confusion, names)}
    return {f"{split}/predictions": _overlays(task, data, split)}


def _log_weights(run: Any, name: str, weights: Path) -> None:
    import wandb

    artifact = wandb.Artifact(re.sub(r"[^A-Za-z0-9_.-]", "-", f"{name[:80]}-{run.id}"), type="model")
    artifact.add_file(str(weights), policy="immutable", skip_cache=True)
    run.log_artifact(artifact)


def _confusion(matrix: list[list[int]], names: list[str]) -> Any:
    import wandb

    cells: Any = [[names[i], names[j], count] for i, row in enumerate(matrix) for j, count in enumerate(row) if count]
    columns = ["Actual", "Predicted", "nPredictions"]
    return wandb.plot_table(
        "wandb/confusion_matrix/v1", wandb.Table(columns=[*columns], data=cells), {c: c for c in columns}
    )


def _examples(data: Data | ExternalData, split: str) -> list[tuple[Tensor, Tensor]]:
    """The first few images, with their labels."""
    if isinstance(data, ExternalData):
        return list(zip(data.splits[split]["image"], data.splits[split]["target"], strict=True))[:_OVERLAYS]
    batches = (data.splits[split].batch([index], 0) for index in range(min(_OVERLAYS, len(data.splits[split]))))
    return [(batch["image"][0], batch["target"][0]) for batch in batches]


def _with_masks(image: Tensor, target: Tensor, logits: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """A volume is shown by three slices through its label."""
    masks = {
        "prediction": logits[0] > 0 if len(logits) == 1 else logits.argmax(0),
        "label": target.view(logits[0].shape),
    }
    if image.dim() == 4:
        through = middle_of(masks["label"].numpy())
        image = torch.from_numpy(three_slices(image.movedim(0, -1).numpy(), through)).movedim(-1, 0)
        masks = {name: torch.from_numpy(three_slices(mask.numpy(), through)) for name, mask in masks.items()}
    return image, masks


def _overlays(task: Task, data: Data | ExternalData, split: str) -> list[Any]:
    segment, shown = TiledInference(task.network.eval()), []
    for image, target in _examples(data, split):
        logits = segment(image[None].to(next(task.network.parameters(), image)))[0].cpu()
        shown.append(_with_masks(image, target, logits))
    return _images(shown, task.classes or ["background", *map(str, range(1, max(2, len(logits))))], split)


def _images(shown: list[tuple[Tensor, dict[str, Tensor]]], names: list[str], split: str) -> list[Any]:
    import wandb

    labels = dict(enumerate(names)) | {_VOID: "void"}
    height, width = (max(image.shape[axis] for image, _ in shown) for axis in (1, 2))

    def padded(picture: Tensor, value: int) -> Tensor:
        """W&B draws a list of images as if all had the size of the first."""
        return functional.pad(picture, (0, width - picture.shape[-1], 0, height - picture.shape[-2]), value=value)

    overlays = []
    for number, (image, masks) in enumerate(shown, 1):
        layers = {
            name: {"mask_data": padded(mask.long(), _VOID).numpy().astype(np.uint8), "class_labels": labels}
            for name, mask in masks.items()
        }
        overlays.append(wandb.Image(to_pil(padded(image, 0)), caption=f"{split} image {number}", masks=layers))
    return overlays
