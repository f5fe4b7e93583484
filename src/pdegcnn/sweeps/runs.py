"""Many runs: checked together, run apart, and listed in one folder."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.config.cluster import local_processes
from pdegcnn.data.base import Data
from pdegcnn.data.catalog import open_data
from pdegcnn.datasets.notes import count
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.reports.results import MANIFEST, MANIFEST_VERSION
from pdegcnn.sweeps.grid import Point
from pdegcnn.sweeps.worker import Job
from pdegcnn.training.dry_run import check_plan
from pdegcnn.training.folder import RunFolder, write_config
from pdegcnn.training.plan import make_plan

# Runs the jobs, and yields each as it ends with its error, if it had one.
Launch = Callable[[list[Job]], Iterator[tuple[Job, str | None]]]


@dataclass
class SweepRun:
    """What a sweep keeps of a plan, which would hold on to its images."""

    point: Point  # with the settled config
    folder: RunFolder
    epochs: int
    identity: str  # of its data
    sizes: dict[str, int]  # how many cases each split has, or 0 if that is not known
    groups: dict[str, int]
    notes: list[str]  # on its data
    error: str | None = None

    @property
    def state(self) -> str:
        if self.folder.result.exists():
            return "finished"
        return "failed" if self.error else "interrupted" if self.folder.checkpoint.exists() else "not run"


class Checker:
    """Checks runs as far as they can be without training, and finds their folders. Nothing is written.

    Data is opened once for the runs that read it alike, and a network is rehearsed once for all its seeds and rates.
    """

    def __init__(self, group: str) -> None:
        self.group = group
        self._opened: deque[tuple[Any, Data]] = deque(maxlen=6)  # only a few, since each holds its images
        self._tried: set[str] = set()

    @preserve_process_state()
    def __call__(self, points: Sequence[Point], out: Path) -> list[SweepRun]:
        return [self._check(point, out) for point in points]

    def _check(self, point: Point, out: Path) -> SweepRun:
        try:
            plan = make_plan(point.config, out, point.details, self._open)
            if (network := plan.config.fingerprint("seed", "steps", "data.fold", "optim.lr")) not in self._tried:
                check_plan(plan)
                self._tried.add(network)
        except InputError as error:
            raise InputError(f"{point.label}: {error}") from None
        config, data = plan.config, plan.data
        config.wandb.group = config.wandb.group or os.environ.get("WANDB_RUN_GROUP") or self.group
        plan.folder.check_fits(config)
        cases = data.cases if isinstance(data, Data) else {}
        sizes = {split: len(cases.get(split, ())) for split in data.splits}
        groups = {split: len({case.group for case in cases.get(split, ())}) for split in data.splits}
        point = Point(config, point.details)
        return SweepRun(point, plan.folder, plan.length.epochs, plan.identity, sizes, groups, data.notes)

    def _open(self, spec: DataSpec, channels: int | None, seed: int, known: StoredPreprocessing | None) -> Data:
        key = spec, channels, known
        if (data := next((data for other, data in self._opened if other == key), None)) is None:
            self._opened.append((key, data := open_data(spec, channels, seed, known)))
        return data


def execute(name: str, out: Path, runs: list[SweepRun], launch: Launch) -> None:
    """Run those that are not finished. A failure is noted in its Run, and stops no other."""
    waiting = {_job(run, out / "jobs"): run for run in runs if run.state != "finished"}
    notice(f"{count(len(runs), 'run')} in {out}: {len(runs) - len(waiting)} finished, {len(waiting)} to go.")
    _write_manifest(name, out, runs)
    for number, (job, error) in enumerate(launch(list(waiting)), 1):
        run = waiting[job]
        if not run.folder.result.exists() and (error or not run.point.config.trainer.get("max_time")):
            run.error = f"{error or 'It ended without a result.'} See {job.log}"
        notice(f"[{number}/{len(waiting)}] {job.label}: {run.state}. {run.error or ''}".rstrip())
        _write_manifest(name, out, runs)


def _job(run: SweepRun, jobs: Path) -> Job:
    config, log = (jobs / f"{run.folder.path.name}{suffix}" for suffix in (".yaml", ".log"))
    write_config(config, run.point.config)
    command = "pdegcnn", "train", str(config), f"out={run.folder.path}", "trainer.enable_progress_bar=false"
    return Job(run.point.label, command, log, local_processes(run.point.config.trainer), run.folder.metrics, run.epochs)


def _write_manifest(name: str, out: Path, runs: list[SweepRun]) -> None:
    listed = [{"folder": run.folder.path.name, "label": run.point.label, "failed": bool(run.error)} for run in runs]
    write_json(out / MANIFEST, {"format_version": MANIFEST_VERSION, "name": name, "runs": listed})
