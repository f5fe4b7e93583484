"""A row for each epoch, the checkpoint that holds the rows, and the watch on the loss."""

import csv
import io
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger

from pdegcnn.common.files import write_text
from pdegcnn.errors import RunError
from pdegcnn.training.folder import RunFolder

_STEPS_PER_CHECK = 10  # reading the loss makes a GPU wait


class Latest(Logger):
    """The last value of everything that was logged, by `self.log` or straight to the loggers."""

    name = version = ""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, float] = {}

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.values |= {key: float(value) for key, value in metrics.items()}

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run's config has them."""


class History(Checkpoint):
    """The rows travel in the checkpoint, so metrics.csv and W&B have each epoch exactly once."""

    def __init__(self, folder: RunFolder, publish: Callable[[dict[str, float]], None], echo: bool) -> None:
        self.folder, self.publish, self.echo, self.logger = folder, publish, echo, Latest()
        self.rows: list[dict[str, float]] = []
        self.origin: dict[str, Any] | None = None  # of the first weights, if they were trained ones
        self.loss = 0.0
        self.validating = 0.0  # how many of the rows' seconds went into that

    @property
    def state_key(self) -> str:
        return "Journal"  # under which every stored checkpoint has this callback's state

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "origin": self.origin, "validating": self.validating}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows, self.origin = state_dict["rows"], state_dict.get("origin")
        self.validating = state_dict.get("validating", 0.0)

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._start, self._steps, self._total = time.perf_counter(), 0, torch.zeros((), device=task.device)
        self._lr, task.scores = float(trainer.optimizers[0].param_groups[0]["lr"]), {}

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, *_: Any) -> None:
        self._total += outputs["loss"].detach().sum() * trainer.accumulate_grad_batches
        self._steps += 1
        if self._steps % _STEPS_PER_CHECK == 1:
            self._read_loss(trainer)

    def on_validation_start(self, *_: Any) -> None:
        self._validation_start = time.perf_counter()

    def on_validation_end(self, *_: Any) -> None:
        self.validating += time.perf_counter() - self._validation_start

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._total += 0 * sum(parameter.detach().sum() for parameter in task.parameters())  # the last step's harm
        self._read_loss(trainer)
        row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "lr": self._lr, "loss": self.loss}
        row |= {f"validation/{name}": value for name, value in task.scores.items()}
        row |= {key: value for key, value in self._others(trainer).items() if key not in row}
        self.rows.append(row | {"seconds": round(time.perf_counter() - self._start, 2)})
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        if trainer.is_global_zero:
            self.write_csv()
            self.publish(self.rows[-1])
            if self.echo:
                shown = (f"{key} {row[key]:.4f}" for key in ("loss", f"validation/{task.headline}") if key in row)
                print(f"Epoch {row['epoch']}/{trainer.max_epochs}:", "  ".join(shown), flush=True)

    def write_csv(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in self.rows for key in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_text(self.folder.metrics, text.getvalue())

    def _others(self, trainer: Trainer) -> dict[str, float]:
        """What else was logged in this epoch. Its means have not reached the loggers yet, and old scores linger."""
        means = {key: float(v) for key, v in trainer.callback_metrics.items() if not key.startswith("validation/")}
        logged, self.logger.values = self.logger.values | means, {}
        return {key: value for key, value in logged.items() if key != "train/loss" and math.isfinite(value)}

    def _read_loss(self, trainer: Trainer) -> None:
        self.loss = float(trainer.strategy.reduce(self._total / self._steps))
        if not math.isfinite(self.loss):
            kept = "The last whole epoch's checkpoint is kept. " if self.rows else ""
            raise RunError(
                f"The loss became NaN or infinite by step {self._steps} of epoch {trainer.current_epoch + 1}. "
                f"{kept}Try a lower optim.lr, or trainer.gradient_clip_val=1."
            )
