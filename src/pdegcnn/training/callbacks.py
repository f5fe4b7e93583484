"""What happens around each epoch: seeding, watching the loss, and recording."""

import csv
import io
import random
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from pdegcnn._files import write_text
from pdegcnn.errors import RunError
from pdegcnn.training.folder import RunFolder

_STEPS_PER_CHECK = 10  # reading the loss makes a GPU wait


class SeedEachEpoch(Callback):
    """An epoch's random numbers then do not depend on whether the run was resumed before it."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        seed = int(np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank]).generate_state(1)[0])
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)


class Journal(Checkpoint):
    """Keeps a row for each epoch. The rows travel in the checkpoint, so metrics.csv has each epoch exactly once."""

    def __init__(self, folder: RunFolder, publish: Callable[[dict[str, float]], None], echo: bool) -> None:
        self.folder, self.publish, self.echo = folder, publish, echo
        self.rows: list[dict[str, float]] = []
        self.loss = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._start, self._steps, self._total = time.perf_counter(), 0, torch.zeros((), device=task.device)
        self._lr, task.scores = trainer.optimizers[0].param_groups[0]["lr"], {}

    def on_train_batch_end(self, trainer: Trainer, task: Any, outputs: Any, *_: Any) -> None:
        self._total += outputs["loss"].detach() * trainer.accumulate_grad_batches
        self._steps += 1
        if self._steps % _STEPS_PER_CHECK == 1:
            self._read_loss(trainer)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._total += 0 * sum(parameter.detach().sum() for parameter in task.parameters())  # the last step's harm
        self._read_loss(trainer)
        row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "lr": self._lr, "loss": self.loss}
        row |= {f"validation/{name}": value for name, value in task.scores.items()}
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

    def _read_loss(self, trainer: Trainer) -> None:
        self.loss = float(trainer.strategy.reduce(self._total / self._steps))
        if not np.isfinite(self.loss):
            kept = "The last whole epoch's checkpoint is kept. " if self.rows else ""
            raise RunError(
                f"The loss became NaN or infinite by step {self._steps} of epoch {trainer.current_epoch + 1}. "
                f"{kept}Try a lower optim.lr, or trainer.gradient_clip_val=1."
            )


class ProgressBar(TQDMProgressBar):
    """Shows the epoch's mean loss so far, and the last validation score."""

    def __init__(self, journal: Journal) -> None:
        super().__init__(refresh_rate=5)
        self.journal = journal

    def get_metrics(self, trainer: Trainer, task: Any) -> dict[str, Any]:
        key, last = f"validation/{task.headline}", self.journal.rows[-1] if self.journal.rows else {}
        return {"loss": self.journal.loss} | ({key: last[key]} if key in last else {})

    def on_train_epoch_start(self, trainer: Trainer, *arguments: Any) -> None:
        super().on_train_epoch_start(trainer, *arguments)
        self.train_progress_bar.set_description(f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}")

    def init_validation_tqdm(self) -> Any:
        return Tqdm(disable=True)

    def init_test_tqdm(self) -> Any:
        bar = super().init_test_tqdm()
        bar.leave = False
        return bar
