"""Builds what a config names. This runs the code that it names, so only `train` and `sweep` come here."""

import dataclasses
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.loggers import Logger
from torch import nn

from pdegcnn.common.parts import bind, call, function_or_instance, listed, offer, parameters
from pdegcnn.config.spec import Config
from pdegcnn.data.augment.pipeline import Pipeline
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError
from pdegcnn.scores.naming import named_scores
from pdegcnn.tasks import optimizers
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.registry import find_task

_NOT_OFFERED = ("kind", "module")


def build_task(config: Config, network: nn.Module, classes: list[str] | None) -> Task:
    """Return the config's LightningModule for this network.

    A loss, optimizer or scheduler with a short name is left for the task to build, so that its checkpoints name it.
    """
    task_class, optim, loss = find_task(config.task_name), config.schedule, config.loss
    arguments = dataclasses.asdict(optim)
    if _is_custom(loss):
        loss = function_or_instance(loss, "loss", task_class.losses)
    if _is_custom(optim.optimizer):
        arguments["optimizer"] = optimizers.named_optimizer(optim.optimizer, optim)
        del arguments["lr"], arguments["weight_decay"]  # they are bound already, if it takes them
    if _is_custom(optim.scheduler):
        arguments["scheduler"] = optimizers.named_scheduler(optim.scheduler, optim)
    task = task_class(network, loss=loss, classes=classes, scores=named_scores(listed(config.scores)), **arguments)
    if optim.scheduler is not None:
        task.pace = config.trainer["max_epochs"] / config.epochs
    return task


def _is_custom(part: Any) -> bool:
    """Return whether a part has arguments, or is a MODULE.NAME."""
    return part is not None and (not isinstance(part, str) or "." in part)


def module_keys(config: Config) -> list[str]:
    """Return the keys that the user set to their defaults, where the default of data.module's parameter differs."""
    if config.data.module is None:
        return []
    factory = bind(config.data.module, "data.module")
    keys = []
    for name, parameter in parameters(factory.func)[0].items():
        if name in vars(config.data) and name not in {*factory.keywords, *_NOT_OFFERED, "batch_size"}:
            value = getattr(config.data, name)
            if config.is_set(f"data.{name}") and value == getattr(DataSpec(), name) and value != parameter.default:
                keys.append(f"data.{name}")
    return sorted(keys)


def build_module(config: Config) -> LightningDataModule:
    """Build data.module. It is given those keys of the `data` section that are set, if it has such parameters."""
    spec, set_to_default = config.data, module_keys(config)
    keys = {"batch_size": spec.batch_size, "num_workers": spec.workers}
    for name, value in vars(spec).items():
        if name not in _NOT_OFFERED and (value != getattr(DataSpec(), name) or f"data.{name}" in set_to_default):
            keys[name] = value
    factory = offer(bind(spec.module, "data.module"), **keys)
    if spec.augment:
        if factory.keywords.get("augment") != spec.augment:
            raise InputError("data.augment would do nothing, since data.module has no parameter `augment`.")
        factory.keywords["augment"] = Pipeline(spec.augment).steps
    return call(factory, "data.module", expected=LightningDataModule)


def build_callbacks(config: Config) -> list[Callback]:
    key = "trainer.callbacks"
    return [call(bind(part, key), key, expected=Callback) for part in listed(config.trainer.get("callbacks"))]


def build_loggers(config: Config, folder: Path) -> list[Logger]:
    """Build trainer.logger. Each is named after the run by default, so that the runs of a sweep stay apart."""
    key, parts = "trainer.logger", listed(config.trainer.get("logger"))
    factories = [offer(bind(part, key), save_dir=str(folder / "lightning"), name=folder.name) for part in parts]
    return [call(factory, key, expected=Logger) for factory in factories]
