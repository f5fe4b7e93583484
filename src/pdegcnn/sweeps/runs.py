"""The runs of a sweep: checked together before any starts, trained as separate jobs, and listed in sweep.json."""

import os
import uuid
from collections import deque
from collections.abc import Container, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json, write_text
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.data.base import Data
from pdegcnn.datasets.notes import count
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.models.unused import unused_keys
from pdegcnn.reports.results import MANIFEST, MANIFEST_VERSION
from pdegcnn.sweeps.caller_code import modules_to_import
from pdegcnn.sweeps.devices import gpus_of
from pdegcnn.sweeps.grid import Point
from pdegcnn.sweeps.worker import Failure, Job, Launch
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.tasks.registry import find_task
from pdegcnn.training.dry_run import check_plan
from pdegcnn.training.folder import RunFolder, write_config
from pdegcnn.training.plan import make_plan


@dataclass
class SweepRun:
    """What a sweep keeps of a run's `Plan`, which would hold its images in memory."""

    point: Point  # whose config has the channels and classes of the data
    folder: RunFolder
    epochs: int
    identity: str  # of its data
    sizes: dict[str, int]  # how many cases each split has, or 0 if that is not known
    groups: dict[str, int]  # likewise, how many independent groups of cases
    scoring_batch_size: int
    notes: list[str]  # on its data
    unused_keys: set[str]  # the config keys that have no effect on it
    failure: Failure | None = None

    def stored_key(self, key: str, stored: Container[str]) -> str:
        """Return `key` tied to this run's data, so that what terms.json holds under it serves no other data.

        An entry of `stored` that has the bare key was written without that tie, and is taken as it is.
        """
        return key if key in stored else f"{key}_{self.identity}"

    @property
    def state(self) -> str:
        if self.folder.result.exists():
            return "finished"
        if self.failure:
            return "failed"
        return "interrupted" if self.folder.checkpoint.exists() else "not run"


class DataCache:
    """Opens a dataset once for all the runs that read it alike."""

    def __init__(self) -> None:
        self._opened: deque[tuple[Any, Data]] = deque(maxlen=6)  # only a few, since each holds its images

    def open(
        self, task: type[Task], spec: DataSpec, channels: int | None, seed: int, known: StoredPreprocessing | None
    ) -> Data:
        key = task, spec, channels, known
        for other, data in self._opened:
            if other == key:
                return data
        data = open_task_data(task, spec, channels, seed, known)
        self._opened.append((key, data))
        return data


class Checker:
    """Checks runs as far as that goes without training, and finds their folders. Nothing is written.

    A network is tried on one batch once for all its seeds, folds and learning rates.
    """

    def __init__(self) -> None:
        self._datasets = DataCache()
        self._unused_keys: dict[str, set[str]] = {}  # of each network that was tried
        self._said: set[str] = set()

    @preserve_process_state()
    def __call__(self, points: Sequence[Point], out: Path) -> list[SweepRun]:
        return [self._check(point, out) for point in points]

    def say_once(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                notice(note)

    def _check(self, point: Point, out: Path) -> SweepRun:
        try:
            plan = make_plan(point.config, out, point.details, self._datasets.open)
            network = plan.config.fingerprint("seed", "steps", "data.fold", "optim.lr")
            if network not in self._unused_keys:
                check_plan(plan)
                self._unused_keys[network] = {
                    *unused_keys(plan.config.model),
                    *find_task(plan.config.task_name).unused_keys(),
                }
        except InputError as error:
            raise InputError(f"{point.label}: {error}") from None
        config, data = plan.config, plan.data
        plan.folder.check_fits(config)
        cases = data.cases if isinstance(data, Data) else {}
        return SweepRun(
            Point(config, point.details),
            plan.folder,
            plan.length.epochs,
            plan.identity,
            sizes={split: len(cases.get(split, ())) for split in data.splits},
            groups={split: len({case.group for case in cases.get(split, ())}) for split in data.splits},
            scoring_batch_size=data.scoring_batch_size if isinstance(data, Data) else config.data.batch_size,
            notes=data.notes,
            unused_keys=self._unused_keys[network],
        )


def wandb_group(name: str, out: Path) -> str:
    """Return the W&B group of the sweep in `out`: its folder's name, and a random suffix that is drawn once."""
    if chosen := os.environ.get("WANDB_RUN_GROUP"):
        return chosen
    stored = out / "jobs" / "wandb_group.txt"
    if not stored.exists():
        has_runs = any(out.glob(f"**/{MANIFEST}"))  # an earlier release logged those under the experiment's name
        write_text(stored, name if has_runs else f"{out.name[:100]}-{uuid.uuid4().hex[:6]}")
    return stored.read_text("utf-8")


def execute(name: str, out: Path, runs: list[SweepRun], launch: Launch, group: str | None = None) -> None:
    """Train those of `runs` that are not finished. A failure is noted in its run, and stops no other."""
    for run in runs:
        run.point.config.wandb.group = run.point.config.wandb.group or group
    waiting = {_job(run, out / "jobs"): run for run in runs if run.state != "finished"}
    notice(f"{count(len(runs), 'run')} in {out}: {len(runs) - len(waiting)} finished, {len(waiting)} to go.")
    _write_manifest(name, out, runs)
    with closing(launch(list(waiting))) as endings:
        for number, (job, failure) in enumerate(endings, 1):
            run = waiting[job]
            if run.state != "finished":
                run.failure = _explained(failure, job, may_pause=bool(run.point.config.trainer.get("max_time")))
            reason = f" {run.failure.message}" if run.failure else ""
            notice(f"[{number}/{len(waiting)}] {job.label}: {run.state}.{reason}")
            _write_manifest(name, out, runs)


def _explained(failure: Failure | None, job: Job, may_pause: bool) -> Failure | None:
    """Return the failure of a job that left no result, with its log's path, or None if it only paused."""
    if failure is None and may_pause:
        return None
    message, external = failure or Failure("It ended without a result.", external=False)
    return Failure(f"{message} See {job.log}", external)


def _job(run: SweepRun, jobs: Path) -> Job:
    config = run.point.config
    file, log = (jobs / f"{run.folder.path.name}{suffix}" for suffix in (".yaml", ".log"))
    write_config(file, config)
    command = "pdegcnn", "train", str(file), f"out={run.folder.path}", "trainer.enable_progress_bar=false"
    imports = modules_to_import([config])
    return Job(run.point.label, command, log, gpus_of(config), run.folder.metrics, run.epochs, imports)


def _write_manifest(name: str, out: Path, runs: list[SweepRun]) -> None:
    listed = [{"folder": run.folder.path.name, "label": run.point.label, "failed": bool(run.failure)} for run in runs]
    write_json(out / MANIFEST, {"format_version": MANIFEST_VERSION, "name": name, "runs": listed})
