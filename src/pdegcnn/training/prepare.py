"""Builds everything that a run needs, and refuses whatever would fail later. Nothing is written."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.loggers import Logger
from torch.utils.data import default_collate

from pdegcnn.common.schema import show
from pdegcnn.config.building import build_callbacks, build_loggers, build_task
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import check_settings
from pdegcnn.data.base import Data
from pdegcnn.data.loaders import Batch, Samples
from pdegcnn.data.outside import OutsideData
from pdegcnn.errors import InputError, RunError, suggest, summarize
from pdegcnn.layers.plugins import load_files
from pdegcnn.models.networks import Network, assemble, check_runs
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.losses import Balanced
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.opening import open_for


@dataclass
class Prepared:
    network: Network
    task: Task
    data: Data | OutsideData
    callbacks: list[Callback]
    loggers: list[Logger]


def prepare(config: Config, data: Data | OutsideData | None = None, parent: Path | None = None) -> Prepared:
    """The data, which is opened unless it is given, sets the channels and classes in `config`.

    `parent` is the folder of a sweep that the run belongs to.
    """
    check_settings(config.trainer)
    load_files(config.plugins)
    callbacks = build_callbacks(config)
    if config.model.network is None:  # these mistakes are found faster than the data is read
        build_task(config, assemble(config.model), None)
    seed_everything(config.seed, verbose=False)
    data = open_for(config, data, parent)

    batch, (network, task) = _first_batch(data), _build(config, data)
    if isinstance(data, Data):
        check_runs(network, batch["image"].shape[-1])
    _check_monitors(config, callbacks, _rehearse(config, task, batch), "validation" in data.splits)

    network, task = _build(config, data)  # without the rehearsal's traces
    return Prepared(network, task, data, callbacks, build_loggers(config, RunFolder.of(config).path))


def _build(config: Config, data: Data | OutsideData) -> tuple[Network, Task]:
    seed_everything(config.seed, verbose=False)
    network = assemble(config.model)
    task = build_task(config, network, data.facts.get("classes"))
    if isinstance(task.loss, Balanced):
        task.loss.count(data.class_counts)
    return network, task


def _first_batch(data: Data | OutsideData) -> Batch:
    if isinstance(data, OutsideData):
        return {key: data.splits["train"][key][:2] for key in ("image", "target")}
    samples = Samples(data.splits["train"], data.augment)
    with _blaming("data.augment fails."):
        return default_collate(samples.__getitems__([0, len(samples) - 1]))


def _rehearse(config: Config, task: Task, batch: Batch) -> set[str]:
    """One training step. Returns what its schedule monitors."""
    # A sweep rehearses in its own process, so a plugin's training code waits for the run's. An outside network has
    # to show here that it takes the patches, which eval mode would pad.
    task.train(config.model.network is not None)
    with _blaming(f"The network fails on a training batch of shape {list(batch['image'].shape)}."):
        logits = task(batch["image"])
        if logits.shape[1] != config.model.outputs:
            key = "classes" if config.model.task == "classification" else "mask_classes"
            raise InputError(f"It gives {logits.shape[1]} logits, and model.{key} needs {config.model.outputs}.")
    with _blaming(f"The loss {show(config.loss or 'of the task')} fails on this data."):
        loss = task.criterion(logits, batch["target"])
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
            raise InputError("It must give one number, as a tensor.")
        loss.backward()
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
    scores = _SCORES[config.model.task]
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
