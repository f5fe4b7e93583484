"""How long a run trains: for its epochs, or for a number of steps that is cut into epochs."""

import math
from typing import Any, NamedTuple

from pdegcnn.config.cluster import local_processes
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.errors import InputError


class Length(NamedTuple):
    epochs: int
    limits: dict[str, Any]  # for Lightning's Trainer


def length_of(config: Config, data: Data | ExternalData) -> Length:
    """If the config's epochs hold too few batches for its steps, each becomes several, with no more validations."""
    if config.steps is None:
        return Length(config.epochs, {"max_epochs": config.epochs})
    steps, together = max(1, round(config.steps * config.budget)), config.trainer.get("accumulate_grad_batches", 1)
    factor = math.ceil(steps / (config.epochs * max(1, _batches(config, data) // together)))
    each = math.ceil(steps / (config.epochs * factor))
    epochs = math.ceil(steps / each)
    limits = {"max_epochs": epochs, "max_steps": steps, "limit_train_batches": each * together}
    if every := config.trainer.get("check_val_every_n_epoch", 1):
        limits["check_val_every_n_epoch"] = every * factor
    return Length(epochs, limits)


def _batches(config: Config, data: Data | ExternalData) -> int:
    """In a whole epoch, for each process."""
    processes = local_processes(config.trainer) * config.trainer.get("num_nodes", 1)
    if isinstance(data, Data):
        return math.ceil(math.ceil(len(data.splits["train"]) / processes) / config.data.batch_size)
    if data.batches is None:
        raise InputError("steps needs a data.module whose training loader has a length. Use trainer.max_steps.")
    return data.batches // processes
