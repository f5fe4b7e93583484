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
from pdegcnn.models.networks import check_output_shape
from pdegcnn.models.tiling import check_untiled_size
from pdegcnn.models.transfer import start_from
from pdegcnn.tasks.base import Task
from pdegcnn.training.keeping import check_keep, scores_cases
from pdegcnn.training.parts import build_parts
from pdegcnn.training.plan import Plan


def check_plan(plan: Plan) -> None:
    """Raise InputError if the run would fail. The network and task are built only for this, and then discarded."""
    config, data, parts = plan.config, plan.data, build_parts(plan)
    batch = _first_batch(data)
    if isinstance(data, Data):
        check_output_shape(parts.network, batch["image"].shape[-1])
    if config.model.statistics == "image" and config.model.dense and isinstance(data, FolderData):
        check_untiled_size(max(map(data.survey.isotropic_size, data.survey.layout.cases), key=math.prod))
    monitored, scores = _step(config, parts.task, batch)
    check_keep(config.keep, parts.task, scores)
    if not scores_cases(config.keep, parts.task):  # the added metrics are then not computed in each epoch
        scores = scores - set(parts.task.added_scores) | set(parts.task.higher_is_better)
    _check_monitors(config, parts.callbacks, monitored, scores, "validation" in data.splits)
    if config.weights and not plan.folder.begun:
        start_from(parts.network, config.weights, data.facts.classes)


def _first_batch(data: Data | ExternalData) -> Batch:
    if isinstance(data, ExternalData):
        return {key: data.splits["train"][key][:2] for key in ("image", "target")}
    samples = SplitDataset(data.splits["train"], data.augment)
    with _reported_as("data.augment fails."):
        return default_collate(samples.__getitems__([0, len(samples) - 1]))


def _step(config: Config, task: Task, batch: Batch) -> tuple[set[str], set[str]]:
    """Take one training step. Return what the scheduler monitors, and the names of the task's metrics."""
    # A sweep does this in its main process, so a plugin's training-mode code is left to the run's own process. But a
    # model.network must show that it takes the patches as they are, and eval mode would pad them.
    task.train(config.model.network is not None)
    with _reported_as(f"The network fails on a training batch of shape {list(batch['image'].shape)}."):
        outputs = task(batch["image"])
        logits = outputs[0] if isinstance(outputs, list | tuple) else outputs
        if logits.shape[1] != config.model.outputs:
            raise InputError(f"It gives {logits.shape[1]} outputs, and this data needs {config.model.outputs}.")
    with _reported_as(f"The loss {show(config.loss or 'of the task')} fails on this data."):
        loss = task.supervised_loss(outputs, batch["target"])
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("It must give one number, as a tensor.")
        loss.backward()
    with _reported_as("The network's penalty fails."):
        task.penalty()
    with _reported_as(f"The task {task.name} fails to score.", passing=InputError):
        scores = task.try_scores(logits.shape)
    _, schedule = task.optimization(lambda: 1000)
    if "monitor" in schedule and schedule["interval"] == "step":
        raise InputError("optim.scheduler follows the validation, so optim.interval cannot be step.")
    return {schedule["monitor"]} if "monitor" in schedule else set(), scores


def _check_monitors(
    config: Config, callbacks: list[Callback], by_schedule: set[str], scores: set[str], validated: bool
) -> None:
    """Refuse a monitored metric that will not be logged, which Lightning would find only after the first epoch."""
    wanted = dict.fromkeys(by_schedule, "optim.scheduler")
    for callback in callbacks:
        if monitor := getattr(callback, "monitor", None):
            wanted[monitor] = type(callback).__name__
    if config.keep != "last":
        wanted["validation/loss"] = f"keep={config.keep}"
    known = {"train/loss", "train/penalty", "epoch", "step", *(f"validation/{name}" for name in (*scores, "loss"))}
    others_may_log = any(not type(each).__module__.startswith("lightning.") for each in callbacks)
    for name, user in wanted.items():
        if name.startswith("validation/") and not validated:
            raise InputError(f"{user} needs a validation split. Set data.validation=0.2.")
        if "/".join(name.split("/")[:2]) not in known and not others_may_log:
            raise InputError(f"{user} monitors '{name}', which is not logged. {suggest(name, known)}")


@contextmanager
def _reported_as(context: str, passing: type[Exception] = RunError) -> Iterator[None]:
    """Turn any error but a `passing` one into an InputError that starts with `context`."""
    try:
        yield
    except (RunError, passing):  # such as a backend that does not build
        raise
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"{context} {summarize(error)}") from error
