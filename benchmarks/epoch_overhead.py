"""Measures the fraction of a training epoch that goes into data, logging, metrics and Lightning, and not into steps.

python benchmarks/epoch_overhead.py drive/cde6 data.root=DRIVE
"""

import functools
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import torch

from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.tasks.base import Task
from pdegcnn.training.history import History
from pdegcnn.training.train import train


def main() -> None:
    busy, ends, adam = [0.0], [], sys.modules["torch.optim.adam"]

    def timed(function: Any) -> Any:
        @functools.wraps(function)  # Lightning reads the signature
        def wrapper(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **options)
            busy[0] += time.perf_counter() - start
            return result

        return wrapper

    def end_epoch(*arguments: Any, record: Any = History.on_train_epoch_end) -> None:
        record(*arguments)
        ends.append((time.perf_counter(), busy[0]))

    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(Task, "training_step", timed(Task.training_step)),
        mock.patch.object(torch.Tensor, "backward", timed(torch.Tensor.backward)),
        mock.patch.object(adam, "adam", timed(adam.adam)),
        mock.patch.object(History, "on_train_epoch_end", end_epoch),
    ):
        train(
            load_config(
                sys.argv[1], parse_overrides(sys.argv[2:]) | {"trainer.max_epochs": 2, "test": False, "out": out}
            )
        )
    whole, work = (second - first for first, second in zip(*ends, strict=True))
    print(f"The second epoch took {whole:.1f} s, checkpoint included, of which {1 - work / whole:.1%} was overhead.")


if __name__ == "__main__":
    main()
