"""The `trainer` section, checked and turned into Lightning's Trainer."""

import inspect
import io
import logging
import os
import re
import typing
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from pdegcnn._files import check_version, write_bytes
from pdegcnn.errors import InputError, suggest, summarize

CHECKPOINT_VERSION = 1

# What a run's folder, its resuming and its scores depend on.
_FIXED: dict[str, Any] = {
    "logger": False,
    "use_distributed_sampler": False,
    "reload_dataloaders_every_n_epochs": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "fast_dev_run": False,
    "barebones": False,
    "overfit_batches": 0,
}
_RESERVED = {*_FIXED, "callbacks", "plugins", "enable_checkpointing", "default_root_dir"}


def check_settings(settings: Mapping[str, Any]) -> None:
    """All that can be checked without the machine that will train, which in a cluster is another."""
    parameters = {name: p for name, p in inspect.signature(Trainer.__init__).parameters.items() if name != "self"}
    for key, value in settings.items():
        if key in _RESERVED:
            raise InputError(f"trainer.{key} is set by pdegcnn and cannot be changed.")
        if key not in parameters:
            known = [f"trainer.{name}" for name in parameters if name not in _RESERVED]
            raise InputError(f"There is no key 'trainer.{key}'. {suggest(f'trainer.{key}', known)}")
        kinds = typing.get_args(parameters[key].annotation) or (parameters[key].annotation,)
        if set(kinds) <= {int, float, bool, type(None)}:
            if type(value) not in kinds and not (type(value) is int and float in kinds):
                names = " or ".join(kind.__name__ for kind in kinds).replace("NoneType", "null")
                raise InputError(f"trainer.{key} must be of type {names}, not {value!r}.")
            if isinstance(value, int | float) and not value >= 0 and not (key == "max_steps" and value == -1):
                raise InputError(f"trainer.{key} must not be negative, but is {value}.")
            if value == 0 and type(value) is not bool and re.match("limit_|accumulate|check_val|max_steps", key):
                raise InputError(f"trainer.{key} must be above 0.")
    if re.search("spawn|fork|notebook", str(settings.get("strategy"))):
        raise InputError(f"trainer.strategy={settings['strategy']} is not supported. Use trainer.strategy=ddp.")


def make_trainer(settings: Mapping[str, Any], callbacks: list[Callback], root: Path | None = None) -> Trainer:
    """On one GPU if there is one and else on the CPU, unless the settings say otherwise. Apple's GPU has no kernels."""
    _quieten()
    chosen = {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1, **settings, **_FIXED}
    try:
        return Trainer(
            **chosen,
            callbacks=callbacks,
            enable_checkpointing=root is not None,
            default_root_dir=root,
            plugins=[CheckpointFiles()],
        )
    except Exception as error:  # Lightning refuses settings with many types
        raise InputError(f"Lightning refuses trainer={dict(settings)}. {summarize(error)}") from None


def _quieten() -> None:
    """Lightning's advice is about code that the user of a command did not write."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    os.environ.setdefault("POSSIBLE_USER_WARNINGS", "off")
    for message in (
        ".*does not have many workers",
        ".*LeafSpec",
        "The `srun` command is available",
        ".*have no `val_dataloader`",
        "Total length of `list`",
    ):
        warnings.filterwarnings("ignore", message)


class CheckpointFiles(TorchCheckpointIO):
    """Checkpoints that are written atomically, and read without unpickling anything but tensors and plain data."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch.save reports a full disk as a RuntimeError about its zip format.
        with io.BytesIO() as buffer:
            torch.save({**checkpoint, "format_version": CHECKPOINT_VERSION}, buffer)
            write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # damage shows as many types
            raise InputError(f"{path} is damaged ({type(error).__name__}). Delete it to start the run again.") from None
        check_version(
            checkpoint.get("format_version") if isinstance(checkpoint, dict) else None, CHECKPOINT_VERSION, path
        )
        return checkpoint
