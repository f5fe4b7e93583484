"""Peak memory, each measured in a new process."""

import dataclasses
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import torch

from pdegcnn.bench.workloads import Workloads


def peak_megabytes(workloads: Workloads, names: list[str], kind: str) -> list[int]:
    """Returns each network's peak memory in a "step" or in "inference": the process's on a CPU, torch's on a GPU."""

    def in_new_process(name: str) -> int:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, dataclasses.replace(workloads), name, kind).result()

    with ThreadPoolExecutor(2) as both:  # most of the time goes into starting, which takes one core
        return list(both.map(in_new_process, names))


def _measure(workloads: Workloads, name: str, kind: str) -> int:
    work = getattr(workloads, kind)(name)
    work()
    work()
    if workloads.device.type == "cuda":
        return torch.cuda.max_memory_allocated(workloads.device) // 10**6
    return process_peak_bytes() // 10**6


def process_peak_bytes() -> int:
    status = Path("/proc/self/status")  # on Linux, getrusage would include the parent's peak
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    if found:
        return int(found[1]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
