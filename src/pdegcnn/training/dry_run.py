"""Tries a plan on one batch, and refuses whatever would fail later. Nothing is written."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import Callback
from torch.utils.data import default_collate

from pdegcnn.common.schema import show
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.data.folders import FolderData
from pdegcnn.data.loaders import Batch, SplitDataset
from pdegcnn.errors import InputError, RunError, suggest, summarize
from pdegcnn.models.networks import check_runs
from pdegcnn.models.tiling import check_whole
from pdegcnn.models.transfer import start_from
from pdegcnn.tasks.base import Task
from pdegcnn.training.parts import build_parts
from pdegcnn.training.plan import Plan


def check_plan(plan: Plan) -> None:
    """On parts of its own, so that the run's bear no trace of it."""
    config, data, parts = plan.config, plan.data, build_parts(plan)
    batch = _first_batch(data)
    if isinstance(data, Data):
        check_runs(parts.network, batch["image"].shape[-1])
    if config.model.statistics == "image" and config.task_name == "segmentation" and isinstance(data, FolderData):
        check_whole(max(map(data.survey.isotropic_size, data.survey.layout.cases), key=math.prod))
    _check_monitors(config, parts.callbacks, _step(config, parts.task, batch), "validation" in data.splits)
    if config.weights and not plan.folder.begun:
        start_from(parts.network, config.weights, data.facts.classes)


def _first_batch(data: Data | ExternalData) -> Batch:
    if isinstance(data, ExternalData):
        return {key: data.splits["train"][key][:2] for key in ("image", "target")}
    samples = SplitDataset(data.splits["train"], data.augment)
    with _blaming("data.augment fails."):
        return default_collate(samples.__getitems__([0, len(samples) - 1]))


def _step(config: Config, task: Task, batch: Batch) -> set[str]:
    """One training step. Returns what its schedule monitors."""
    # A sweep rehearses in its own process, so a plugin's training code waits for the run's. An outside network has
    # to show here that it takes the patches, which eval mode would pad.
    task.train(config.model.network is not None)
    with _blaming(f"The network fails on a training batch of shape {list(batch['image'].shape)}."):
        logits = task(batch["image"])
        if logits.shape[1] != config.model.outputs:
            key = "classes" if config.task_name == "classification" else "mask_classes"
            raise InputError(f"It gives {logits.shape[1]} logits, and model.{key} needs {config.model.outputs}.")
    with _blaming(f"The loss {show(config.loss or 'of the task')} fails on this data."):
        loss = task.criterion(logits, batch["target"])
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("It must give one number, as a tensor.")
        loss.backward()
    task.try_scores(logits.shape)
    _, schedule = task.optimization(lambda: 1000)
    if "monitor" in schedule and schedule["interval"] == "step":
        raise InputError("optim.scheduler follows the validation, so optim.interval cannot be step.")
    return {schedule["monitor"]} if "monitor" in schedule else set()


def _check_monitors(config: Config, callbacks: list[Callback], by_schedule: set[str], validated: bool) -> None:
    """Lightning would find these mistakes after the first epoch."""
    wanted = dict.fromkeys(by_schedule, "optim.scheduler")
    wanted |= {name: type(each).__name__ for each in callbacks if (name := getattr(each, "monitor", None))}
    if config.keep == "best":
        wanted["validation/loss"] = "keep=best"
    scores = _SCORES[config.task_name]
    known = {"train/loss", "epoch", "step", *(f"validation/{name}" for name in (*scores, "loss"))}
    others_may_log = any(not type(each).__module__.startswith("lightning.") for each in callbacks)
    for name, user in wanted.items():
        if name.startswith("validation/") and not validated:
            raise InputError(f"{user} needs a validation split. Set data.validation=0.2.")
        if "/".join(name.split("/")[:2]) not in known and not others_may_log:
            raise InputError(f"{user} monitors '{name}', which is not logged. {suggest(name, known)}")


_SCORES = {
    "segmentation": ("dice", "dice_mean", "iou", "auc", "dice_fov", "auc_fov"),
    "classification": ("error", "accuracy", "balanced_accuracy", "auc"),
}


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    try:
        yield
    except RunError:  # the backend's
        raise
    except Exception as error:  # somebody else's code may raise anything
        raise InputError(f"{culprit} {summarize(error)}") from error
