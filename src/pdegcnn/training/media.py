"""What a finished run shows in W&B besides its curves."""

import re
from pathlib import Path
from typing import Any

import torch

from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import Predicted
from pdegcnn.training.record import flat_scores
from pdegcnn.training.tracking import Tracker

_CASES = 3


def log_outcome(tracker: Tracker, result: dict[str, Any], task: Task, data: Data | ExternalData, weights: Path) -> None:
    """Pictures that cannot be made cost neither the scores nor the weights."""
    values = flat_scores(result) | {"epoch": result["epochs"], "parameters": result["parameters"]}
    if scored := [split for split in ("validation", "test") if result[split]]:
        tracker.use(lambda _: values.update(_pictures(task, data, scored[-1])))
    tracker.log(values)
    tracker.use(lambda run: _log_weights(run, result["name"], weights))


def _pictures(task: Task, data: Data | ExternalData, split: str) -> dict[str, Any]:
    media = task.wandb_media(_first_cases(task, data, split))
    return {f"{split}/{name}": value for name, value in media.items()}


def _log_weights(run: Any, name: str, weights: Path) -> None:
    import wandb

    artifact = wandb.Artifact(re.sub(r"[^A-Za-z0-9_.-]", "-", f"{name[:80]}-{run.id}"), type="model")
    artifact.add_file(str(weights), policy="immutable", skip_cache=True)
    run.log_artifact(artifact)


def _first_cases(task: Task, data: Data | ExternalData, split: str) -> list[Predicted]:
    """Return the split's first few cases, with the network's outputs."""
    if isinstance(data, ExternalData):
        images, targets = (data.splits[split][key][:_CASES] for key in ("image", "target"))
        names = [f"{split}/{number}" for number in range(len(images))]
    else:
        names = [case.id for case in data.cases[split][:_CASES]]
        batches = [data.splits[split].batch([index], 0) for index in range(len(names))]
        images, targets = ([batch[key][0] for batch in batches] for key in ("image", "target"))  # type: ignore[assignment]
    cases = []
    task.eval()
    for name, image, target in zip(names, images, targets, strict=True):
        with torch.no_grad():
            output = task.infer(image[None].to(next(task.network.parameters(), image)))
        cases.append(Predicted(name, image, target, output[0].float().cpu()))
    return cases
