"""Chooses where a sweep's jobs run: in processes on this machine, in this process, or on SLURM."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pdegcnn.common.console import notice
from pdegcnn.config.loading import parse_overrides
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError
from pdegcnn.sweeps.caller_code import only_in_this_process
from pdegcnn.sweeps.devices import jobs_to_fill_machine, unshared_gpu_jobs
from pdegcnn.sweeps.in_process import launch_in_process
from pdegcnn.sweeps.local import launch_locally
from pdegcnn.sweeps.slurm import launch_on_cluster, make_executor
from pdegcnn.sweeps.worker import Launch

SlurmOptions = str | Mapping[str, Any]


class Launcher(NamedTuple):
    launch: Launch
    where: Literal["machine", "process", "slurm"]
    slots: int | None  # how many jobs run at a time; None if there is no limit
    unshared_slots: int | None  # how many of those can run with no two on one GPU

    @property
    def shares_gpus(self) -> bool:
        return self.slots != self.unshared_slots

    @property
    def timing_jobs(self) -> int:
        """How many jobs time the networks at once.

        Jobs on one machine compete for its caches and memory, so the timing fills it as the runs will. But time on a
        GPU is wall time, which a second job on the card would add to.
        """
        return 1 if self.where == "slurm" else self.unshared_slots or 1


def choose_launcher(
    configs: Sequence[Config], out: Path, jobs: int | None, slurm: SlurmOptions | None, fill_machine: bool = False
) -> Launcher:
    """Return the launcher for runs of `configs`. Without `jobs`, one runs at a time here, unless `fill_machine`."""
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}.")
    if code := only_in_this_process(configs):
        remedy = "Put it in a file, and name that in plugins=[FILE]"
        if slurm is not None:
            raise InputError(f"{code} exists only in this process, so a SLURM job would not find it. {remedy}.")
        notice(f"{code} exists only in this process, so the runs go here, one at a time. {remedy} to run several.")
        return Launcher(launch_in_process, "process", 1, 1)
    if slurm is not None:
        options = parse_overrides(slurm.split()) if isinstance(slurm, str) else dict(slurm)
        executor = make_executor(out, {"array_parallelism": jobs, **options} if jobs else options)
        return Launcher(partial(launch_on_cluster, executor=executor), "slurm", jobs, jobs)
    slots = jobs or (jobs_to_fill_machine(configs) if fill_machine else 1)
    unshared = min(slots, unshared_gpu_jobs(configs) or slots)
    return Launcher(partial(launch_locally, slots=slots), "machine", slots, unshared)
