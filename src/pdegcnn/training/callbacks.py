"""What a run adds to Lightning's loop: exact resuming, a time limit, the best epoch, and a progress bar."""

import math
import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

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
        trainer.fit_loop.epoch_loop.max_steps = -1
        trainer.should_stop = self._stopped

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        trainer.fit_loop.epoch_loop.max_steps = self._max_steps
        for config in trainer.lr_scheduler_configs:  # a plateau's step comes after the checkpoint
            if config.monitor in self._monitored:
                config.scheduler.step(self._monitored[config.monitor])

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        seed_all(self.seed, trainer.current_epoch, trainer.global_rank, gpus=True)
        if getattr(trainer.fit_loop, "is_resuming", False):  # this epoch's loader alone was started before the seeding
            iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]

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
        self._starts.append(now := time.monotonic())
        if len(self._starts) > 1 and trainer.strategy.broadcast(
            2 * now - self._starts[-2] - self._starts[0] > self.seconds
        ):
            raise Paused(f"after {trainer.current_epoch} of {trainer.max_epochs} epochs, at trainer.max_time")


class ValidateAtLastStep(Callback):
    """Lightning does not validate an epoch that its limit on steps cuts short, so it could not be kept as the best."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.check_val_every_n_epoch, trainer.should_stop = 1, True


class KeepBest(Callback):
    """Holds the network of the best validation so far. It travels in the checkpoint, so the two never disagree."""

    def __init__(self) -> None:
        self.best: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        name = task.monitor or task.headline
        score = task.scores.get(name, math.nan) * (1 if task.is_higher_better(name) else -1)
        if trainer.state.fn == "fit" and score > self.best.get("score", -math.inf):
            state = {name: tensor.cpu().clone() for name, tensor in task.network.state_dict().items()}
            self.best = {"score": score, "epoch": trainer.current_epoch + 1, "state": state}


class ProgressBar(TQDMProgressBar):
    """Shows the epoch's mean loss so far, and the last validation score."""

    def __init__(self, journal: History) -> None:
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
