"""Runs a sweep's jobs as a SLURM array, through submitit."""

import math
import os
import re
import shutil
import signal
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.subprocesses import Child
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.sweeps.worker import Endings, Failure, Job

_DEFAULTS = {"time": 720, "job_name": "pdegcnn"}
_DEFAULT_CPUS = 2
_MOST_REQUEUES_AT_TIME_LIMIT = 20
_REQUEUE_SECONDS = 60


class Requeueing:
    """What a cluster job calls. On pre-emption or at its time limit it is queued again, and the run resumes."""

    def __init__(self) -> None:
        self._process: Child | None = None

    def __call__(self, job: Job) -> Failure | None:
        cpus = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_PER_GPU", "1")
        self._process = job.start({"OMP_NUM_THREADS": cpus})
        status = self._process.wait()
        if status == 128 + signal.SIGTERM:  # pre-emption signals every process, and the requeue may be on its way
            time.sleep(_REQUEUE_SECONDS)
        return job.failure(status)

    def checkpoint(self, job: Job) -> Any:
        from submitit.helpers import DelayedSubmission

        if self._process:
            self._process.terminate()
        return DelayedSubmission(Requeueing(), job)


def make_executor(folder: Path, options: Mapping[str, Any]) -> Any:
    """Return submitit's SlurmExecutor for the sweep in `folder`, with options such as partition and gpus_per_node."""
    try:
        import submitit
    except ImportError:
        raise InputError("--slurm needs submitit: pip install submitit") from None
    chosen = {**_DEFAULTS, **options}
    chosen["time"] = minutes(chosen["time"])
    if "cpus_per_gpu" not in chosen:  # SLURM takes only one of the two
        cpus = chosen.setdefault("cpus_per_task", _DEFAULT_CPUS)
        given = chosen.get("srun_args") or []
        given = [given] if isinstance(given, str) else given
        chosen["srun_args"] = [f"--cpus-per-task={cpus}", *given]  # srun does not inherit it, since Slurm 22.05
    if not shutil.which("sbatch"):
        raise InputError("--slurm needs a machine that can submit jobs, but sbatch is not on PATH.")
    # SLURM and submitit both expand %j and the like anywhere in a log's path, and submitit has no escape for them.
    logs = str(folder / "jobs" / "slurm").replace("%", "percent")
    executor = submitit.SlurmExecutor(logs, max_num_timeout=_MOST_REQUEUES_AT_TIME_LIMIT)
    try:
        executor.update_parameters(**chosen)
    except ValueError as error:
        raise InputError(f"--slurm: {' '.join(str(error).split())}") from None
    return executor


def minutes(limit: object) -> int:
    """Convert any of SLURM's forms of a time limit. submitit needs a number, to tell the limit from a pre-emption."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(limit))
    if found:
        numbers = [int(number) for number in found[2].split(":")]
        units = (3600, 60, 1) if found[1] or len(numbers) == 3 else (60, 1)
        seconds = int(found[1] or 0) * 86400 + sum(n * unit for n, unit in zip(numbers, units, strict=False))
        if seconds:
            return math.ceil(seconds / 60)
    raise InputError(f"--slurm: time must be minutes, HH:MM:SS or D-HH:MM:SS, and above 0, not {limit!r}.")


def launch_on_cluster(jobs: list[Job], executor: Any, poll_seconds: float = 5) -> Endings:
    """Submit the jobs and wait. If this is interrupted they are cancelled, and the same command submits them again."""
    if not jobs:
        return
    try:
        waiting = dict(zip(jobs, executor.map_array(Requeueing(), jobs), strict=True))
    except Exception as error:  # submitit's own types
        raise RunError(f"SLURM refused the jobs. {summarize(error.__cause__ or error)}") from None
    notice(f"Submitted as job {next(iter(waiting.values())).job_id.split('_')[0]}. Waiting; Ctrl-C cancels it.")
    try:
        while waiting:
            time.sleep(poll_seconds)
            for job in [job for job, submitted in waiting.items() if submitted.done()]:
                try:
                    failure = waiting.pop(job).result()
                except Exception as error:  # it was cancelled, or its node failed
                    failure = Failure(summarize(error), external=True)
                yield job, failure
    finally:
        for submitted in waiting.values():
            submitted.cancel(check=False)
