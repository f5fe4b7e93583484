"""Times workloads in interleaved rounds, so that a machine's drift affects them all alike."""

import math
import os
import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar
from unittest import mock

import torch

Work = Callable[[], object]
Key = TypeVar("Key")

_LONG_SECONDS = 2.0


def medians(works: Mapping[Key, Work], repeats: int, device: torch.device) -> dict[Key, float]:
    """Returns the median seconds that each workload takes in a steady state.

    An untimed call comes before each timed one, since the work in between has changed the caches and the allocators.
    Work that takes seconds needs none, and is timed in only three of the rounds.
    """

    def clock(work: Work) -> float:
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter() - start

    samples: dict[Key, list[float]] = {key: [] for key in works}
    for number in range(repeats):
        for key, work in works.items():
            if not samples[key] or samples[key][-1] < _LONG_SECONDS:
                clock(work)
            elif number not in (repeats // 2, repeats - 1):
                continue
            samples[key].append(clock(work))
    return {key: statistics.median(times) for key, times in samples.items()}


def milliseconds(seconds: float) -> str:
    """Formats seconds as milliseconds with at least three digits, since a kernel on a GPU takes microseconds."""
    return f"{seconds * 1e3:.{max(0, -1 - math.floor(math.log10(seconds)))}f}"


def ratio(seconds: float | None, other: float | None) -> str | None:
    return f"{seconds / other:.2f}×" if seconds and other else None


def precision(device: torch.device) -> str:
    """Describes what float32 means on the device. By default, cuDNN rounds to TF32 on newer GPUs."""
    if device.type != "cuda" or torch.cuda.get_device_capability(device) < (8, 0):
        return "float32"
    switches = {
        "convolutions": torch.backends.cudnn.allow_tf32,
        "matrix products": torch.backends.cuda.matmul.allow_tf32,
    }
    rounded = " and ".join(name for name, allowed in switches.items() if allowed)
    return f"float32, with TF32 in torch's {rounded}" if rounded else "float32"


def on_reference(work: Work) -> Work:
    """Returns the workload, made to run on the reference backend."""
    return mock.patch.dict(os.environ, PDEGCNN_BACKEND="reference")(work)


def with_threads(count: int, work: Work) -> Work:
    """Returns the workload, made to run on that many threads."""

    def limited() -> None:
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            work()
        finally:
            torch.set_num_threads(before)

    return limited
