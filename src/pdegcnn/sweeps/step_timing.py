"""Times a few training steps of some configs, as a job of its own: `python -m THIS OUT.json CONFIG...`."""

import dataclasses
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from pdegcnn import ops
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import make_trainer
from pdegcnn.data.base import Data
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.reports.budget import Timing
from pdegcnn.training.callbacks import ResumeExactly
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.history import History
from pdegcnn.training.parts import build_parts, data_module
from pdegcnn.training.plan import make_plan

_SECONDS = 3.0
_COLD, _FEWEST, _BLOCK = 3, 5, 10  # steps: the first ones are slow, and an optimiser may work harder every tenth
_SCORED = {"segmentation": 2, "classification": 4}  # batches
_ALONE = {"devices": 1, "num_nodes": 1, "strategy": "auto", "profiler": None, "enable_progress_bar": False}


class _StepTimer(Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []  # of each step
        self.scoring: list[float] = []  # when it began, and each batch's end

    def on_train_batch_end(self, trainer: Trainer, task: Any, *_: Any) -> None:
        self.ends.append(_now(task))
        if len(self.ends) > _COLD + _FEWEST and self.ends[-1] - self.ends[_COLD] > _SECONDS:
            raise _Enough

    def on_validation_start(self, _: Trainer, task: Any) -> None:
        self.scoring = [_now(task)]

    def on_validation_batch_end(self, _: Trainer, task: Any, *__: Any) -> None:
        self.scoring.append(_now(task))

    def seconds_per_batch(self) -> float:
        """The median over blocks of steps, so that one hitch of the machine does not count."""
        ends = self.ends[_COLD:]
        size = _BLOCK if len(ends) > 3 * _BLOCK else len(ends) - 1
        return statistics.median(after - before for before, after in itertools.pairwise(ends[::size])) / size


class _Enough(Exception):
    pass


def _now(task: Any) -> float:
    if task.device.type == "cuda":
        torch.cuda.synchronize(task.device)
    return time.perf_counter()


@preserve_process_state()
def measure(config: Config, scratch: Path) -> Timing:
    """On one device, in the loop that a run has. The test split is not touched."""
    begun = time.perf_counter()
    plan = make_plan(dataclasses.replace(config, steps=None, out=str(scratch)))
    parts, module, watch = build_parts(plan), data_module(plan), _StepTimer()
    if isinstance(plan.data, Data):
        _fill_cache(plan.data)
    start = time.perf_counter() - begun

    journal = History(RunFolder(scratch), lambda _: None, echo=False)
    endless = config.trainer | _ALONE | {"max_epochs": 10**6, "limit_val_batches": 0}
    trainer = make_trainer(endless, [ResumeExactly(config.seed), journal, watch], [journal.logger], scratch)
    ops.backend(trainer.strategy.root_device)
    try:
        trainer.fit(parts.task, datamodule=module)
    except _Enough:
        step = watch.seconds_per_batch() * trainer.accumulate_grad_batches
    if "validation" not in plan.data.splits:
        return Timing(start, step, 0.0, 0.0)

    trainer = make_trainer(config.trainer | _ALONE | {"limit_val_batches": _SCORED[config.task_name]}, [watch])
    trainer.validate(parts.task, datamodule=module, verbose=False)
    cases = len(parts.task.cases)
    return Timing(start, step, parts.task.seconds / cases, (watch.scoring[-1] - watch.scoring[0]) / cases)


def _fill_cache(data: Data) -> None:
    """A run decodes each file once, which a few steps would otherwise pay for alone."""
    deadline, images = time.perf_counter() + _SECONDS, data.scored["train"]
    for index in itertools.takewhile(lambda _: time.perf_counter() < deadline, range(len(images))):
        images.batch([index], 0)


def _main(out: str, *configs: str) -> None:
    timings = []
    for path in configs:
        with tempfile.TemporaryDirectory() as scratch:
            timings.append(dataclasses.asdict(measure(load_config(path), Path(scratch))))
    write_json(Path(out), timings)


if __name__ == "__main__":
    try:
        _main(*sys.argv[1:])
    except (InputError, RunError, OSError) as error:
        notice(f"Error: {summarize(error)}")
        sys.exit(1)
