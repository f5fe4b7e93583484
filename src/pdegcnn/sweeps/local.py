"""Runs a sweep's jobs on this machine, several at a time."""

import os
import subprocess
import time
from collections.abc import Iterator

import torch
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from pdegcnn.common.children import stop
from pdegcnn.common.machine import cores
from pdegcnn.sweeps.worker import GRACE_SECONDS, Job


def launch_locally(jobs: list[Job], slots: int) -> Iterator[tuple[Job, str | None]]:
    waiting = list(jobs)
    running: dict[int, tuple[Job, subprocess.Popen, TaskID]] = {}
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=1, disable=not console.is_terminal
    ) as progress:
        try:
            while waiting or running:
                for slot in range(slots):
                    if slot not in running and waiting:
                        job = waiting.pop(0)
                        running[slot] = (
                            job,
                            job.start(_share(slot, slots)),
                            progress.add_task(job.label, total=job.epochs),
                        )
                time.sleep(0.2)
                for slot, (job, process, bar) in list(running.items()):
                    progress.update(bar, completed=job.epochs_done())
                    if process.poll() is not None:
                        process.communicate()
                        progress.remove_task(bar)
                        del running[slot]
                        yield job, job.error(process.returncode)
        finally:
            stop([process for _, process, _ in running.values()], GRACE_SECONDS)


def _share(slot: int, slots: int) -> dict[str, str]:
    """An equal part of the cores. The GPUs are listed starting from the slot's own, so that jobs spread over them."""
    if slots == 1:
        return {}
    environment = {"OMP_NUM_THREADS": str(max(1, cores() // slots))}
    if count := torch.cuda.device_count():
        gpus = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[slot % count :] + gpus[: slot % count])
    return environment
