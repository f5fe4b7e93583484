"""Times the training steps and the scoring of some configs: `python -m pdegcnn.sweeps.step_timing OUT.json CONFIG...`.

Another process's load is kept out by the clock, `busy_time`. The processor's own speed also drifts, by as much as
half on a shared host and for many seconds at a time. So the networks take short turns, and are compared within a round.
"""

import dataclasses
import itertools
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from pdegcnn import ops
from pdegcnn.common.clock import busy_time
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.config.loading import load_config
from pdegcnn.config.spec import Config
from pdegcnn.config.trainers import make_trainer
from pdegcnn.data.base import Data
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.reports.budget import Timing
from pdegcnn.sweeps.devices import named_devices
from pdegcnn.sweeps.runs import DataCache
from pdegcnn.training.parts import build_parts, data_module
from pdegcnn.training.plan import make_plan

_SECONDS = 4.0  # of steps for each network, on average
_TURNS = 8  # in which those are taken, if the steps are short enough
_FEWEST_ROUNDS = 3
_CYCLE = 10  # steps. An optimizer such as SOAP works harder every tenth step.
_SCORED_BATCHES = 2


class _TurnIsOver(Exception):
    pass


class _StepTimer(Callback):
    """Times one turn of steps, and then ends the training. The first step is left out, as it sets up the optimizer."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.steps, self.busy, self.wall = -1, 0.0, 0.0

    def on_train_batch_end(self, trainer: Trainer, task: Any, *_: Any) -> None:
        if trainer.global_step == self.steps + 1:  # the batch only accumulated its gradients
            return
        self.steps += 1
        now = busy_time(task.device), time.perf_counter()
        if self.steps == 0:
            self._start = now
            return
        self.busy, self.wall = now[0] - self._start[0], now[1] - self._start[1]
        whole_cycles = self.steps % _CYCLE == 0 and self.busy >= self.seconds / 2
        slow_steps = self.steps < _CYCLE and self.busy >= 3 * self.seconds
        if whole_cycles or slow_steps:
            raise _TurnIsOver


class _ScoringTimer(Callback):
    """Times the batches of a validation."""

    def on_validation_start(self, _: Trainer, task: Any) -> None:
        self._start = busy_time(task.device)

    def on_validation_batch_end(self, _: Trainer, task: Any, *__: Any) -> None:
        self.seconds = busy_time(task.device) - self._start


class _TimedNetwork:
    """A config's network and data on one device, in Lightning's loop. The test split is not touched."""

    def __init__(self, config: Config, scratch: Path, datasets: DataCache) -> None:
        began = time.perf_counter()
        self.plan = make_plan(dataclasses.replace(config, steps=None, out=str(scratch)), opener=datasets.open)
        self.task, self.module = build_parts(self.plan).task, data_module(self.plan)
        if isinstance(self.plan.data, Data):
            _fill_cache(self.plan.data)
        self.start_seconds = time.perf_counter() - began
        devices = list(named_devices(config)[:1]) or 1
        self.settings = config.trainer | {"devices": devices, "num_nodes": 1, "strategy": "auto"}
        self.settings |= {"profiler": None, "enable_progress_bar": False}

    def take_turn(self, seconds: float) -> _StepTimer:
        """Train for about this long, in whole cycles of steps unless a cycle would take much longer."""
        timer = _StepTimer(seconds)
        trainer = make_trainer(self.settings | {"max_epochs": 10**6, "limit_val_batches": 0}, [timer])
        ops.backend(trainer.strategy.root_device)
        with suppress(_TurnIsOver):
            trainer.fit(self.task, datamodule=self.module)
        return timer

    def time_scoring(self) -> tuple[float, float]:
        """Return the seconds for one case: in a validation during training, and at the end, with all metrics."""
        if "validation" not in self.plan.data.splits:
            return 0.0, 0.0
        timer = _ScoringTimer()
        for batches in (1, _SCORED_BATCHES):  # the first pass is a warm-up
            trainer = make_trainer(self.settings | {"limit_val_batches": batches}, [timer])
            trainer.validate(self.task, datamodule=self.module, verbose=False)
        cases = max(1, len(self.task.cases))
        return self.task.seconds / cases, timer.seconds / cases


def _fill_cache(data: Data) -> None:
    """Decode the training images. A run does so once, and its first few steps alone would pay for it."""
    deadline, images = time.perf_counter() + _SECONDS, data.scored["train"]
    for index in itertools.takewhile(lambda _: time.perf_counter() < deadline, range(len(images))):
        images.batch([index], 0)


def step_seconds(rounds: Sequence[Sequence[float]]) -> list[float]:
    """Return each network's seconds for a step, from those measured in [rounds, networks].

    Each is the median of its ratios to its round's geometric mean, so neither a slow spell nor one slow turn counts.
    """
    measured = np.array(rounds)
    pace = np.exp(np.log(measured).mean(axis=1, keepdims=True))
    return (np.median(measured / pace, axis=0) * pace.mean()).tolist()


@preserve_process_state()
def measure(configs: Sequence[Config], scratch: Path) -> list[Timing]:
    """Return the timing of each config's network on this machine."""
    datasets = DataCache()
    networks = [_TimedNetwork(config, scratch / str(number), datasets) for number, config in enumerate(configs)]
    for network in networks:
        network.take_turn(0)  # a warm-up, for lazy imports, compiled kernels and the allocator
    rounds: list[list[_StepTimer]] = []
    busy = 0.0
    while len(rounds) < _FEWEST_ROUNDS or busy < _SECONDS * len(networks):
        rounds.append([network.take_turn(_SECONDS / _TURNS) for network in networks])
        busy += sum(turn.busy for turn in rounds[-1])
    slowdown = max(1.0, sum(turn.wall for turns in rounds for turn in turns) / busy)
    steps = step_seconds([[turn.busy / turn.steps for turn in turns] for turns in rounds])
    start = max(network.start_seconds for network in networks)  # the others found their data already open
    return [
        Timing(start, step, *network.time_scoring(), slowdown) for network, step in zip(networks, steps, strict=True)
    ]


def main(out: str, *configs: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        timings = measure([load_config(path) for path in configs], Path(scratch))
    write_json(Path(out), [dataclasses.asdict(timing) for timing in timings])


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (InputError, RunError, OSError) as error:
        notice(f"Error: {summarize(error)}")
        sys.exit(1)
