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
    if config.model.statistics == "image" and config.model.dense and isinstance(data, FolderData):
        check_whole(max(map(data.survey.isotropic_size, data.survey.layout.cases), key=math.prod))
    monitored, scores = _step(config, parts.task, batch)
    _check_monitors(config, parts.callbacks, monitored, scores, "validation" in data.splits)
    if config.weights and not plan.folder.begun:
        start_from(parts.network, config.weights, data.facts.classes)


def _first_batch(data: Data | ExternalData) -> Batch:
    if isinstance(data, ExternalData):
        return {key: data.splits["train"][key][:2] for key in ("image", "target")}
    samples = SplitDataset(data.splits["train"], data.augment)
    with _blaming("data.augment fails."):
        return default_collate(samples.__getitems__([0, len(samples) - 1]))


def _step(config: Config, task: Task, batch: Batch) -> tuple[set[str], set[str]]:
    """Take one training step. Return what its schedule monitors, and the names of the task's scores."""
    # A sweep rehearses in its own process, so a plugin's training code waits for the run's. An outside network has
    # to show here that it takes the patches, which eval mode would pad.
    task.train(config.model.network is not None)
    with _blaming(f"The network fails on a training batch of shape {list(batch['image'].shape)}."):
        outputs = task(batch["image"])
        logits = outputs[0] if isinstance(outputs, list | tuple) else outputs
        if logits.shape[1] != config.model.outputs:
            raise InputError(f"It gives {logits.shape[1]} outputs, and this data needs {config.model.outputs}.")
    with _blaming(f"The loss {show(config.loss or 'of the task')} fails on this data."):
        loss = task.supervised_loss(outputs, batch["target"])
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("It must give one number, as a tensor.")
        loss.backward()
    with _blaming("The network's penalty fails."):
        task.penalty()
    with _blaming(f"The task {task.name} fails to score.", passing=InputError):
        scores = task.try_scores(logits.shape) - set(task.added_scores) | set(task.higher_is_better)
    _, schedule = task.optimization(lambda: 1000)
    if "monitor" in schedule and schedule["interval"] == "step":
        raise InputError("optim.scheduler follows the validation, so optim.interval cannot be step.")
    return {schedule["monitor"]} if "monitor" in schedule else set(), scores


def _check_monitors(
    config: Config, callbacks: list[Callback], by_schedule: set[str], scores: set[str], validated: bool
) -> None:
    """Lightning would find these mistakes after the first epoch."""
    wanted = dict.fromkeys(by_schedule, "optim.scheduler")
    wanted |= {name: type(each).__name__ for each in callbacks if (name := getattr(each, "monitor", None))}
    if config.keep == "best":
        wanted["validation/loss"] = "keep=best"
    known = {"train/loss", "train/penalty", "epoch", "step", *(f"validation/{name}" for name in (*scores, "loss"))}
    others_may_log = any(not type(each).__module__.startswith("lightning.") for each in callbacks)
    for name, user in wanted.items():
        if name.startswith("validation/") and not validated:
            raise InputError(f"{user} needs a validation split. Set data.validation=0.2.")
        if "/".join(name.split("/")[:2]) not in known and not others_may_log:
            raise InputError(f"{user} monitors '{name}', which is not logged. {suggest(name, known)}")


@contextmanager
def _blaming(culprit: str, passing: type[Exception] = RunError) -> Iterator[None]:
    try:
        yield
    except (RunError, passing):  # the backend's
        raise
    except Exception as error:  # somebody else's code may raise anything
        raise InputError(f"{culprit} {summarize(error)}") from error
