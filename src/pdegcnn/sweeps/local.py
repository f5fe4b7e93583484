"""Runs a sweep's jobs on this machine, several at a time."""

import os
import time
from collections import Counter
from typing import NamedTuple

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from pdegcnn.common.machine import cores
from pdegcnn.common.subprocesses import GRACE_SECONDS, Child, stop
from pdegcnn.sweeps.worker import Endings, Gpus, Job


class _Running(NamedTuple):
    process: Child
    bar: TaskID
    gpus: list[int]


def launch_locally(jobs: list[Job], slots: int) -> Endings:
    """Run the jobs in order, `slots` at a time, each with an equal share of the cores."""
    waiting, running = list(jobs), dict[Job, _Running]()
    threads = {"OMP_NUM_THREADS": str(max(1, cores() // slots))} if slots > 1 else {}
    with _progress_bars() as progress:
        try:
            while waiting or running:
                while waiting and len(running) < slots:
                    job = waiting.pop(0)
                    gpus, variables = _assign_gpus(job.gpus, [gpu for other in running.values() for gpu in other.gpus])
                    process = job.start(threads | variables, fork=True)
                    running[job] = _Running(process, progress.add_task(job.label, total=job.epochs), gpus)
                time.sleep(0.1)
                for job, (process, bar, _) in list(running.items()):
                    progress.update(bar, completed=job.epochs_done())
                    if process.poll() is not None:
                        stop([process], 0)
                        progress.remove_task(bar)
                        del running[job]
                        yield job, job.failure(process.wait())
        finally:
            stop([job.process for job in running.values()], GRACE_SECONDS)


def _progress_bars() -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    shown = console.is_terminal and not console.is_jupyter
    return Progress(*columns, console=console, transient=True, refresh_per_second=1, disable=not shown)


def _assign_gpus(needed: Gpus, busy: list[int]) -> tuple[list[int], dict[str, str]]:
    """Return the GPUs that a job gets, and the environment variables that lead it to them.

    `busy` lists a GPU once for each job that is running on it. A run takes the first GPUs that it sees, so the least
    busy are put first. A job that names its GPUs sees them all in their usual order.
    """
    if needed.indices or not needed.number:
        return list(needed.indices), {}
    order = sorted(range(torch.cuda.device_count()), key=Counter(busy).__getitem__)
    names = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, sorted(order)))).split(",")
    return order[: needed.number], {"CUDA_VISIBLE_DEVICES": ",".join(names[index] for index in order)}
