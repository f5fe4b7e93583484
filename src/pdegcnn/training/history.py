"""Records a row of metrics.csv for each epoch, saves the checkpoint, and stops a run whose loss is NaN."""

import csv
import io
import math
import time
from collections.abc import Mapping
from typing import Any, Protocol

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger

from pdegcnn import upgrade
from pdegcnn.common.clock import busy_time
from pdegcnn.common.files import write_text
from pdegcnn.errors import InputError, RunError
from pdegcnn.training.folder import RunFolder

_BATCHES_PER_READ = 10  # reading the loss makes the CPU wait for a GPU


class Listener(Protocol):
    def log_step(self, step: int, loss: float) -> None: ...

    def log_epoch(self, row: Mapping[str, float]) -> None: ...


class LatestValues(Logger):
    """Keeps the last value of everything that was logged, by `self.log` or straight to the loggers."""

    name = version = ""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, float] = {}

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.values |= {key: float(value) for key, value in metrics.items()}

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing, since the run's config.yaml has them."""


class History(Checkpoint):
    """The rows are saved in the checkpoint, so metrics.csv and W&B get each epoch once, however often a run resumes."""

    def __init__(self, folder: RunFolder, listener: Listener) -> None:
        self.folder, self.listener, self.logger = folder, listener, LatestValues()
        self.print_epochs = False
        self.rows: list[dict[str, float]] = []
        self.origin: dict[str, Any] | None = None  # the "sha256" of the initial `weights`, and "notes" on them
        self.loss = 0.0  # the mean of this epoch so far
        self.training_seconds = 0.0  # by `busy_time`, without the validations

    @property
    def state_key(self) -> str:
        return "Journal"  # under which every stored checkpoint has this callback's state

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "origin": self.origin, "training_seconds": self.training_seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = upgrade.history_state(state_dict)
        self.rows, self.origin, self.training_seconds = state["rows"], state["origin"], state["training_seconds"]

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._wall_start, self._busy_start = time.perf_counter(), busy_time(task.device)
        self._loss_sum, self._batches, self._batches_read = torch.zeros((), device=task.device), 0, 0
        self._lr, task.scores = float(trainer.optimizers[0].param_groups[0]["lr"]), {}

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, *_: Any) -> None:
        self._loss_sum += outputs["loss"].detach().sum() * trainer.accumulate_grad_batches
        self._batches += 1
        if self._batches % _BATCHES_PER_READ == 1:
            self._read_loss(trainer)

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.state.fn == "fit":
            self.training_seconds += busy_time(task.device) - self._busy_start

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        self._busy_start = busy_time(task.device)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self.training_seconds += busy_time(task.device) - self._busy_start
        # This makes the loss NaN if the last step made a parameter NaN or infinite.
        self._loss_sum += 0 * sum(parameter.detach().sum() for parameter in task.parameters())
        self._read_loss(trainer)
        row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "lr": self._lr, "loss": self.loss}
        row |= {f"validation/{name}": value for name, value in task.scores.items()}
        row |= {key: value for key, value in self._other_values(trainer).items() if key not in row}
        self.rows.append(row | {"seconds": round(time.perf_counter() - self._wall_start, 2)})
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        if trainer.is_global_zero:
            self.write_csv()
            self.listener.log_epoch(self.rows[-1])
            if self.print_epochs:
                shown = (f"{key} {row[key]:.4f}" for key in ("loss", f"validation/{task.headline}") if key in row)
                print(f"Epoch {row['epoch']}/{trainer.max_epochs}:", "  ".join(shown), flush=True)

    def write_csv(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in self.rows for key in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_text(self.folder.metrics, text.getvalue())

    def read_csv(self) -> None:
        """Take the rows from metrics.csv, for a run that has lost its checkpoint. Its times are wall-clock times."""
        try:
            for line in csv.DictReader(self.folder.metrics.read_text(encoding="utf-8").splitlines()):
                row = {key: float(cell) for key, cell in line.items() if cell != ""}
                self.rows.append(row | {"epoch": int(row["epoch"]), "step": int(row["step"])})
            self.training_seconds = sum(row["seconds"] for row in self.rows)
        except (OSError, KeyError, TypeError, ValueError):
            self.rows = []
        if not self.rows:
            raise InputError(
                f"{self.folder.result} cannot be made again without the run's checkpoint or a whole metrics.csv. "
                "Choose another out=."
            )

    def _other_values(self, trainer: Trainer) -> dict[str, float]:
        """Return what else was logged in this epoch.

        The epoch's means have not reached the loggers yet, so they come from `callback_metrics`. The validation
        metrics there may be an earlier epoch's.
        """
        means = {key: float(v) for key, v in trainer.callback_metrics.items() if not key.startswith("validation/")}
        logged, self.logger.values = self.logger.values | means, {}
        return {key: value for key, value in logged.items() if key != "train/loss" and math.isfinite(value)}

    def _read_loss(self, trainer: Trainer) -> None:
        """Fetch the epoch's mean loss from the device, and pass on the mean of the batches since the last time."""
        earlier_sum, new_batches = self.loss * self._batches_read, self._batches - self._batches_read
        self.loss, self._batches_read = float(trainer.strategy.reduce(self._loss_sum / self._batches)), self._batches
        if not math.isfinite(self.loss):
            kept = "The last whole epoch's checkpoint is kept. " if self.rows else ""
            raise RunError(
                f"The loss became NaN or infinite by step {self._batches} of epoch {trainer.current_epoch + 1}. "
                f"{kept}Try a lower optim.lr, or trainer.gradient_clip_val=1."
            )
        if new_batches:
            self.listener.log_step(trainer.global_step, (self.loss * self._batches - earlier_sum) / new_batches)
