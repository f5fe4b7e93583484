"""How long a run trains: for its epochs, or for a number of steps that is cut into epochs."""

import math
from typing import Any, NamedTuple

from pdegcnn.config.cluster import local_processes
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.errors import InputError


class TrainingLength(NamedTuple):
    epochs: int
    limits: dict[str, Any]  # for Lightning's Trainer


def length_of(config: Config, data: Data | ExternalData) -> TrainingLength:
    """Return a run's number of epochs, and the Trainer's limits.

    `steps` are divided evenly among the epochs. If the data has too few batches for that, each epoch is split into
    several, and the number of validations stays the same.
    """
    if config.steps is None:
        return TrainingLength(config.epochs, {"max_epochs": config.epochs})
    steps = max(1, round(config.steps * config.budget))
    batches_per_step = config.trainer.get("accumulate_grad_batches", 1)
    most_steps_per_epoch = max(1, _batches(config, data) // batches_per_step)
    split = math.ceil(steps / (config.epochs * most_steps_per_epoch))
    steps_per_epoch = math.ceil(steps / (config.epochs * split))
    epochs = math.ceil(steps / steps_per_epoch)
    limits = {"max_epochs": epochs, "max_steps": steps, "limit_train_batches": steps_per_epoch * batches_per_step}
    if every := config.trainer.get("check_val_every_n_epoch", 1):
        limits["check_val_every_n_epoch"] = every * split
    return TrainingLength(epochs, limits)


def _batches(config: Config, data: Data | ExternalData) -> int:
    """Return how many batches each process gets in a whole epoch."""
    processes = local_processes(config.trainer) * config.trainer.get("num_nodes", 1)
    if isinstance(data, Data):
        return math.ceil(math.ceil(len(data.splits["train"]) / processes) / config.data.batch_size)
    if data.batches is None:
        raise InputError("steps needs a data.module whose training loader has a length. Use trainer.max_steps.")
    return data.batches // processes
