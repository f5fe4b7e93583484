"""Runs a sweep's jobs on this machine, several at a time."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from pdegcnn.common.machine import cores
from pdegcnn.common.subprocesses import GRACE_SECONDS, Child, stop
from pdegcnn.sweeps.worker import Job


class _Running(NamedTuple):
    process: Child
    bar: TaskID
    gpus: list[str]


def launch_locally(jobs: list[Job], slots: int) -> Iterator[tuple[Job, str | None]]:
    waiting, running = list(jobs), dict[Job, _Running]()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=1, disable=not console.is_terminal
    ) as progress:
        try:
            while waiting or running:
                while waiting and len(running) < slots:
                    job = waiting.pop(0)
                    environment, gpus = _share(slots, [gpu for other in running.values() for gpu in other.gpus])
                    process = job.start(environment, among_many=True)
                    running[job] = _Running(
                        process, progress.add_task(job.label, total=job.epochs), gpus[: job.devices]
                    )
                time.sleep(0.1)
                for job, (process, bar, _) in list(running.items()):
                    progress.update(bar, completed=job.epochs_done())
                    if process.poll() is not None:
                        stop([process], 0)
                        progress.remove_task(bar)
                        del running[job]
                        yield job, job.error(process.wait())
        finally:
            stop([job.process for job in running.values()], GRACE_SECONDS)


def _share(slots: int, busy: list[str]) -> tuple[dict[str, str], list[str]]:
    """An equal part of the cores, and the GPUs with the least `busy` first, since a run takes the first it sees."""
    if slots == 1:
        return {}, []
    environment = {"OMP_NUM_THREADS": str(max(1, cores() // slots))}
    if not (count := torch.cuda.device_count()):
        return environment, []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
    gpus = sorted(visible[:count], key=Counter(busy).__getitem__)
    return environment | {"CUDA_VISIBLE_DEVICES": ",".join(gpus)}, gpus
