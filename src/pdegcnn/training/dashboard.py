"""What a run shows in W&B: its config, curves, learned PDE parameters, predictions and weights."""

import re
from collections.abc import Mapping
from typing import Any

import torch

from pdegcnn.common.schema import show
from pdegcnn.config.merging import PART_KEYS
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.models.learned import pde_parameters
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.display import EvaluatedCase
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.record import flat_scores
from pdegcnn.training.tracking import Tracker

_SHOWN_CASES = 3
_STEP_LOSS = "train/step_loss"
_HISTOGRAM_BINS = 16


class Dashboard:
    """Logs one run to W&B. It does nothing until `start`, nor if W&B is disabled."""

    def __init__(self, config: Config, folder: RunFolder, task: Task) -> None:
        self._config, self._folder, self._task = config, folder, task
        self._tracker = Tracker(config.wandb, folder.path)
        # A resumed run repeats the steps since its checkpoint, and this file says which of them W&B has already.
        self._step_file, self._last_step = folder.path / "wandb" / "last_step", 0

    def start(self) -> None:
        self._tracker.start(self._folder.path.name, self._config.name, "train", wandb_config(self._config))
        self._tracker.use(self._prepare_steps)

    def finish(self, failed: bool) -> None:
        self._tracker.finish(failed)

    def log_step(self, step: int, loss: float) -> None:
        """Log the mean loss of the few steps up to this one."""
        if step > self._last_step:
            self._last_step = step
            self._tracker.use(lambda _: self._step_file.write_text(str(step)))
            self._tracker.log({"step": step, _STEP_LOSS: loss})

    def log_epoch(self, row: Mapping[str, float]) -> None:
        values = dict(row)
        self._tracker.use(lambda _: values.update(self._pde_parameters()))
        self._tracker.log(values)

    def log_result(self, result: dict[str, Any], data: Data | ExternalData) -> None:
        """Log the final metrics, some predictions and the weights. If one of these fails, the others still go."""
        values = _final_values(result) | {"parameters": result["parameters"]}
        if scored := [split for split in ("validation", "test") if result[split]]:
            self._tracker.use(lambda _: values.update(self._media(data, scored[-1])))
        self._tracker.log(values)
        self._tracker.use(self._log_weights)

    def _prepare_steps(self, run: Any) -> None:
        run.define_metric("step")
        run.define_metric(_STEP_LOSS, step_metric="step")
        stored = self._step_file.read_text() if self._step_file.exists() else ""
        self._last_step = int(stored) if stored.isdigit() else 0
        self._step_file.parent.mkdir(exist_ok=True)

    def _pde_parameters(self) -> dict[str, Any]:
        """Return each parameter's mean magnitude over the channels, which W&B draws as a curve, and its histogram."""
        import wandb

        values: dict[str, Any] = {}
        for name, channels in pde_parameters(self._task.network).items():
            values[f"pde/{name}"] = float(channels.abs().mean())
            if channels.numel() > 1:
                numbers = channels.double().flatten().tolist()
                values[f"pde_histograms/{name}"] = wandb.Histogram(numbers, num_bins=_HISTOGRAM_BINS)
        return values

    def _media(self, data: Data | ExternalData, split: str) -> dict[str, Any]:
        media = self._task.wandb_media(_first_cases(self._task, data, split))
        return {f"{split}/{name}": value for name, value in media.items()}

    def _log_weights(self, run: Any) -> None:
        import wandb

        artifact = wandb.Artifact(re.sub(r"[^A-Za-z0-9_.-]", "-", f"{self._config.name[:80]}-{run.id}"), type="model")
        artifact.add_file(str(self._folder.weights), policy="immutable", skip_cache=True)
        run.log_artifact(artifact)


def replay_for_agent(config: Config, folder: RunFolder, result: dict[str, Any]) -> None:
    """Log a finished run's curves and metrics again, for a W&B sweep agent that waits for them."""
    tracker = Tracker(config.wandb, folder.path.parent)
    tracker.start(folder.path.name, config.name, "train", wandb_config(config))
    for row in (*result["history"], _final_values(result)):
        tracker.log(row)
    tracker.finish()


def wandb_config(config: Config) -> dict[str, Any]:
    """Return a config in the form in which each of its keys can be an axis of a parallel-coordinates panel.

    W&B resolves a dotted name through nested dicts, and has axes for numbers and strings. So a list becomes a string,
    and a part is a dict whether or not it has arguments.
    """

    def convert(value: Any, key: str) -> Any:
        if key in PART_KEYS and isinstance(value, str):
            return {"_target_": value}
        if isinstance(value, dict):
            return {name: convert(item, f"{key}.{name}") for name, item in value.items()}
        return show(value) if isinstance(value, list) else value

    return {key: convert(value, key) for key, value in config.as_dict().items() if key != "set_keys"}


def _final_values(result: dict[str, Any]) -> dict[str, Any]:
    return flat_scores(result) | {"epoch": result["epochs"]}


def _first_cases(task: Task, data: Data | ExternalData, split: str) -> list[EvaluatedCase]:
    """Return the split's first few cases, with the network's outputs."""
    if isinstance(data, ExternalData):
        images, targets = (data.splits[split][key][:_SHOWN_CASES] for key in ("image", "target"))
        names = [f"{split}/{number}" for number in range(len(images))]
    else:
        names = [case.id for case in data.cases[split][:_SHOWN_CASES]]
        batches = [data.splits[split].batch([index], 0) for index in range(len(names))]
        images, targets = ([batch[key][0] for batch in batches] for key in ("image", "target"))  # type: ignore[assignment]
    cases = []
    task.eval()
    for name, image, target in zip(names, images, targets, strict=True):
        with torch.no_grad():
            output = task.infer(image[None].to(next(task.network.parameters(), image)))
        cases.append(EvaluatedCase(name, image, target, output[0].float().cpu()))
    return cases
