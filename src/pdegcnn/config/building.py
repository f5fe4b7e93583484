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
    kind = find_task(config.task_name)
    optim = config.schedule
    parts: dict[str, Any] = {"loss": config.loss, "optimizer": optim.optimizer, "scheduler": optim.scheduler}
    builders = {
        "loss": lambda part: function_or_instance(part, "loss", kind.losses),
        "optimizer": lambda part: optimizers.named_optimizer(part, optim),
        "scheduler": lambda part: optimizers.named_scheduler(part, optim),
    }
    for key, part in parts.items():  # a short name is left to the task, whose checkpoints then remember it
        if part is not None and (not isinstance(part, str) or "." in part):
            parts[key] = builders[key](part)
    keys = {key: value for key, value in dataclasses.asdict(optim).items() if key not in parts}
    if callable(parts["optimizer"]):
        del keys["lr"], keys["weight_decay"]  # they are bound already, if it takes them
    task = kind(network, **parts, classes=classes, scores=named_scores(listed(config.scores)), **keys)
    if optim.scheduler is not None:
        task.pace = config.trainer["max_epochs"] / config.epochs
    return task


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
