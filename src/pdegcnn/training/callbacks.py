"""What a run adds to Lightning's loop: exact resuming, a time limit, and a progress bar."""

import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from pdegcnn.common.lightning_internals import restart_resumed_loader, set_max_steps
from pdegcnn.common.randomness import seed_all
from pdegcnn.training.history import History


class ResumeExactly(Callback):
    """Makes an epoch the same whether or not the run was resumed before it, which Lightning does not promise."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._stopped = False
        self._monitored: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"stopped": self._trainer.should_stop, "monitored": self._latest_monitored()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stopped, self._monitored = state_dict["stopped"], state_dict["monitored"]

    def on_fit_start(self, trainer: Trainer, _: Any) -> None:
        # With a limit on steps, Lightning would take the checkpoint for the middle of an epoch, and end that again.
        self._trainer, self._max_steps = trainer, trainer.max_steps
        set_max_steps(trainer, -1)
        trainer.should_stop = self._stopped

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        set_max_steps(trainer, self._max_steps)
        for config in trainer.lr_scheduler_configs:  # ReduceLROnPlateau steps after the checkpoint is saved
            if config.monitor in self._monitored:
                config.scheduler.step(self._monitored[config.monitor])

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        seed_all(self.seed, trainer.current_epoch, trainer.global_rank, gpus=True)
        restart_resumed_loader(trainer)  # so that it draws from the generators that were just seeded

    def _latest_monitored(self) -> dict[str, Any]:
        trainer = self._trainer
        due = [c for c in trainer.lr_scheduler_configs if (trainer.current_epoch + 1) % c.frequency == 0]
        return {c.monitor: trainer.callback_metrics[c.monitor] for c in due if c.monitor in trainer.callback_metrics}


class Paused(Exception):
    """The run is not finished, and the same command goes on with it."""


class TimeLimit(Callback):
    """Pauses before an epoch that would not end in time. Lightning's own limit would call the run finished."""

    def __init__(self, duration: Any) -> None:
        self.seconds = Timer(duration).time_remaining() or 0.0
        self._starts: list[float] = []

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        self._starts.append(time.monotonic())
        if len(self._starts) == 1:
            return
        elapsed, last_epoch = self._starts[-1] - self._starts[0], self._starts[-1] - self._starts[-2]
        if trainer.strategy.broadcast(elapsed + last_epoch > self.seconds):
            raise Paused(f"after {trainer.current_epoch} of {trainer.max_epochs} epochs, at trainer.max_time")


class ValidateAtLastStep(Callback):
    """Validates an epoch that max_steps cuts short, which Lightning does not, so that it can be kept as the best."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.check_val_every_n_epoch, trainer.should_stop = 1, True


class ProgressBar(TQDMProgressBar):
    """Shows the epoch's mean loss so far, and the last validation score."""

    def __init__(self, history: History) -> None:
        super().__init__(refresh_rate=5)
        self.history = history

    def get_metrics(self, trainer: Trainer, task: Any) -> dict[str, Any]:
        metrics, headline = {"loss": self.history.loss}, f"validation/{task.headline}"
        if self.history.rows and headline in self.history.rows[-1]:
            metrics[headline] = self.history.rows[-1][headline]
        return metrics

    def on_train_epoch_start(self, trainer: Trainer, *arguments: Any) -> None:
        super().on_train_epoch_start(trainer, *arguments)
        self.train_progress_bar.set_description(f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}")

    def init_validation_tqdm(self) -> Any:
        return Tqdm(disable=True)

    def init_test_tqdm(self) -> Any:
        bar = super().init_test_tqdm()
        bar.leave = False
        return bar
