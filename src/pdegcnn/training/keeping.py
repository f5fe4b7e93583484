"""Which weights a run keeps: those of its last epoch, or of its best by a validation metric."""

import math
from collections.abc import Collection
from typing import Any

from lightning.pytorch import Callback, Trainer, callbacks

from pdegcnn.common.console import notice
from pdegcnn.datasets.notes import WARNING
from pdegcnn.errors import InputError, suggest
from pdegcnn.tasks.base import Task

_AVERAGING: Any = getattr(callbacks, "WeightAveraging", ())  # new in Lightning 2.6


def kept_metric(keep: str, task: Task) -> str | None:
    """Return the name of the validation metric that the key `keep` stands for, or None for the last epoch."""
    if keep == "last":
        return None
    return task.headline if keep == "best" else keep.removeprefix("validation/")


def scores_cases(keep: str, task: Task) -> bool:
    """Return whether `keep` names one of the added `scores`, which every validation must then compute."""
    name = (kept_metric(keep, task) or "").partition("/")[0]
    if name in task.higher_is_better:  # the task computes it anyway
        return False
    return name in task.added_scores or name.removesuffix("_mean") in task.added_scores


def check_keep(keep: str, task: Task, metrics: Collection[str]) -> None:
    """Refuse a `keep` that is not among the names of the task's `metrics`, or whose better direction is unknown."""
    name = kept_metric(keep, task)
    if name is None:
        return
    classes = {metric.partition("/")[2] for metric in metrics} - {""}
    known = {"best", "last", "loss", *metrics}
    known |= {f"{metric}/{each}" for metric in task.higher_is_better for each in classes}
    known |= {f"{metric}_mean" for metric in task.added_scores if metric in task.higher_is_better}
    if name not in known:
        raise InputError(
            f"keep={keep}: the validation has no such metric. {suggest(name, known)} Further ones go in scores=[...]."
        )
    if task.is_higher_better(name) is None:
        raise InputError(f"keep={keep}: it is not known whether higher is better. Use pdegcnn.register_score.")


class KeepBest(Callback):
    """Holds the network's weights at its best validation so far. They are saved in the checkpoint."""

    def __init__(self, keep: str, task: Task) -> None:
        self.metric = str(kept_metric(keep, task))
        self._monitored = (task.monitor or task.headline) if keep == "best" else self.metric
        self._sign = 1 if task.is_higher_better(self._monitored) else -1
        self.best: dict[str, Any] = {}  # the signed "score", the "epoch" and the network's "state"
        self._validated: dict[str, Any] = {}
        self._warned = False
        task.always_score_cases |= scores_cases(keep, task)

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_validation_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        # Lightning's WeightAveraging has its average in the network only while the batches are scored.
        if batch_idx == 0 and trainer.state.fn == "fit":
            self._validated = {name: tensor.clone() for name, tensor in task.network.state_dict().items()}

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        state, self._validated = self._validated, {}
        scores = {"loss": float(trainer.callback_metrics.get("validation/loss", math.nan))} | task.scores
        score = self._sign * scores.get(self._monitored, math.nan)
        if state and math.isnan(score) and not self.best and not self._warned and trainer.is_global_zero:
            self._warned = True
            notice(f"{WARNING}this validation has no {self.metric}. If no later one has it, the last epoch is kept.")
        if state and score > self.best.get("score", -math.inf):  # never true for NaN
            state = {name: tensor.cpu() for name, tensor in state.items()}
            self.best = {"score": score, "epoch": trainer.current_epoch + 1, "state": state}


def end_weight_averaging(trainer: Any, task: Task) -> None:
    """Put any averaged weights into the network for good, and stop Lightning from swapping them in to validate."""
    for callback in [each for each in trainer.callbacks if isinstance(each, _AVERAGING)]:
        callback.on_train_end(trainer, task)  # which Lightning skips if a resumed run had no epoch left
        trainer.callbacks.remove(callback)
