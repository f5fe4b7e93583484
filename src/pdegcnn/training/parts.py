"""Builds the network, task, callbacks and loggers of a plan."""

from dataclasses import dataclass, replace

from lightning.pytorch import Callback, LightningDataModule, seed_everything
from lightning.pytorch.loggers import Logger

from pdegcnn.config.building import build_callbacks, build_loggers, build_module, build_task
from pdegcnn.data.base import Data
from pdegcnn.models.networks import Network, build_network
from pdegcnn.tasks.base import Task
from pdegcnn.training.plan import Plan


@dataclass(frozen=True)
class Parts:
    network: Network
    task: Task
    callbacks: list[Callback]
    loggers: list[Logger]


def build_parts(plan: Plan) -> Parts:
    """Return new objects on every call, with the same initial weights."""
    config = plan.config
    callbacks, loggers = build_callbacks(config), build_loggers(config, plan.folder.path)
    seed_everything(config.seed, verbose=False)
    network = build_network(config.model)
    paced = replace(config, budget=plan.length.epochs / config.trainer["max_epochs"])  # so the schedule fits `steps`
    task = build_task(paced, network, plan.data.facts.classes)
    task.facts = plan.data.facts
    task.prepare_loss(plan.data)
    return Parts(network, task, callbacks, loggers)


def data_module(plan: Plan) -> LightningDataModule:
    """Return the run's DataModule. A data.module is built again, since planning has already run its hooks."""
    return plan.data if isinstance(plan.data, Data) else build_module(plan.config)
