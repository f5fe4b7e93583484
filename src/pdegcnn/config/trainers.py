"""The `trainer` section, checked and turned into Lightning's Trainer."""

import inspect
import re
import tempfile
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import Logger

from pdegcnn.common.lightning_internals import disable_signal_handlers, set_global_rank
from pdegcnn.config import cluster
from pdegcnn.config.checkpoints import CheckpointFiles
from pdegcnn.errors import InputError, suggest, summarize

# A run's files, its resuming and its metrics depend on these settings.
_FIXED: dict[str, Any] = {
    "use_distributed_sampler": True,
    "reload_dataloaders_every_n_epochs": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "fast_dev_run": False,
    "barebones": False,
    "overfit_batches": 0,
    "max_time": None,  # a run has a limit of its own, which pauses it
}
_RESERVED = {*_FIXED, "plugins", "enable_checkpointing", "default_root_dir"} - {"max_time"}


def check_settings(settings: Mapping[str, Any]) -> None:
    """Check the `trainer` section as far as that does not depend on the machine, which on a cluster is another."""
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
    try:
        Timer(settings.get("max_time")).time_remaining()
    except Exception:  # Lightning refuses it with several types
        limit = settings["max_time"]
        raise InputError(f"trainer.max_time must be DD:HH:MM:SS, or such as {{hours: 4}}, not {limit!r}.") from None


def make_trainer(
    settings: Mapping[str, Any], callbacks: list[Callback], loggers: Sequence[Logger] = (), run: Path | None = None
) -> Trainer:
    """Return a Trainer for one GPU, or else the CPU, unless the settings say otherwise. `run` is the run's folder."""
    # In a SLURM job, Lightning loads any hpc_ckpt_*.ckpt in its root folder, so that must be one of ours.
    root = run / "lightning" if run else Path(tempfile.gettempdir(), "pdegcnn", "lightning")
    ours = {"callbacks": callbacks, "logger": list(loggers) or False, "default_root_dir": root}
    chosen = {"accelerator": cluster.accelerator(settings), "devices": 1, **settings, **_FIXED, **ours}
    plugins: list[Any] = [CheckpointFiles(), cluster.environment(settings)]
    try:
        trainer = Trainer(**chosen, enable_checkpointing=run is not None, plugins=plugins)
    except Exception as error:  # Lightning refuses settings with many types
        raise InputError(f"Lightning refuses trainer={dict(settings)}. {summarize(error)}") from None
    set_global_rank(trainer.global_rank)  # Lightning took it from srun, whose tasks may be independent runs
    # Its SIGTERM handler waits for the other ranks, which can deadlock, and a run has its checkpoint anyway.
    disable_signal_handlers(trainer)
    if run and settings.get("profiler"):
        trainer.profiler.dirpath, trainer.profiler.filename = root, "profile"  # type: ignore[attr-defined]
    return trainer
