"""What a finished run shows in W&B besides its curves."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pdegcnn.data.base import Data
from pdegcnn.data.pictures import to_picture
from pdegcnn.models.tiling import Segmenter
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.classification import Classification

_OVERLAYS = 3


def log_outcome(run: Any, result: dict[str, Any], task: Task, data: Data, weights: Path) -> None:
    import wandb

    scored = [split for split in ("validation", "test") if result[split]]
    values = {f"{split}/{name}": value for split in scored for name, value in result[split].items()}
    if scored and isinstance(task, Classification):
        values[f"{scored[-1]}/confusion"] = _confusion(task.confusion, data.facts["classes"])
    elif scored:
        values[f"{scored[-1]}/predictions"] = _overlays(task, data, scored[-1])
    run.log(values | {"epoch": result["epochs"], "parameters": result["parameters"]})
    artifact = wandb.Artifact(re.sub(r"[^A-Za-z0-9_.-]", "-", f"{result['name'][:80]}-{run.id}"), type="model")
    artifact.add_file(str(weights), policy="immutable", skip_cache=True)
    run.log_artifact(artifact)


def _confusion(matrix: list[list[int]], names: list[str]) -> Any:
    import wandb

    cells = [[names[i], names[j], count] for i, row in enumerate(matrix) for j, count in enumerate(row) if count]
    columns = ["Actual", "Predicted", "nPredictions"]
    return wandb.plot_table(
        "wandb/confusion_matrix/v1", wandb.Table(columns=[*columns], data=cells), {c: c for c in columns}
    )


def _overlays(task: Task, data: Data, split: str) -> list[Any]:
    import wandb

    segment, overlays = Segmenter(task.network.eval()), []
    for index in range(min(_OVERLAYS, len(data.splits[split]))):
        batch = data.splits[split].batch([index], 0)
        masks = {"prediction": segment(batch["image"].to(task.device)).cpu() > 0, "label": batch["target"]}
        overlays.append(
            wandb.Image(
                to_picture(batch["image"][0]),
                caption=f"{data.spec.kind} {split} image {index + 1}",
                masks={
                    name: {"mask_data": mask[0, 0].numpy().astype(np.uint8), "class_labels": {0: "background", 1: name}}
                    for name, mask in masks.items()
                },
            )
        )
    return overlays
