"""Where a sweep's jobs go."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from pdegcnn.config.loading import parse_overrides
from pdegcnn.sweeps.local import launch_locally
from pdegcnn.sweeps.runs import Launch
from pdegcnn.sweeps.slurm import launch_on_cluster, make_executor


class Launcher(NamedTuple):
    launch: Launch
    slots: int | None  # how many jobs run at a time, if there is a limit
    local: bool = True


def choose_launcher(out: Path, jobs: int | None, slurm: str | None) -> Launcher:
    if slurm is None:
        return Launcher(partial(launch_locally, slots=jobs or 1), jobs or 1)
    options = ({"array_parallelism": jobs} if jobs else {}) | parse_overrides(slurm.split())
    return Launcher(partial(launch_on_cluster, executor=make_executor(out, options)), jobs, local=False)
