"""Many runs: checked together, run apart, and recorded in one folder."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn.common.caller import undisturbed
from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json
from pdegcnn.common.locks import exclusive
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.catalog import open_data
from pdegcnn.errors import InputError
from pdegcnn.reports.records import MANIFEST, MANIFEST_VERSION, Results
from pdegcnn.reports.tables import flat_table
from pdegcnn.sets.known import Known
from pdegcnn.sets.spec import DataSpec
from pdegcnn.sweeps.grid import Experiment, Point, expand
from pdegcnn.sweeps.worker import Job
from pdegcnn.training.folder import RunFolder, write_config
from pdegcnn.training.plan import settle
from pdegcnn.training.rehearsal import rehearse
from pdegcnn.training.tracking import Tracker


@dataclass
class Run:
    point: Point
    folder: RunFolder
    error: str | None = None

    @property
    def state(self) -> str:
        if self.folder.result.exists():
            return "finished"
        return "failed" if self.error else "interrupted" if self.folder.checkpoint.exists() else "not run"


# Runs the jobs, and yields each as it ends with its error, if it had one.
Launcher = Callable[[list[Job]], Iterator[tuple[Job, str | None]]]


@undisturbed()
def plan(experiment: Experiment) -> tuple[Path, list[Run]]:
    """Check every run as far as it can be without training, and find its folder. Nothing is written."""
    out = Path(experiment.fixed.pop("out", None) or Path("runs", experiment.name)).expanduser().resolve()
    opener, runs = _Reopener(), []
    for point in expand(experiment):
        try:
            settled = settle(point.config, out, point.details, opener)
            rehearse(settled)
        except InputError as error:
            raise InputError(f"{point.label}: {error}") from None
        config = settled.config
        config.wandb.group = config.wandb.group or os.environ.get("WANDB_RUN_GROUP") or experiment.name
        settled.folder.check_fits(config)
        runs.append(Run(Point(config, point.details), settled.folder))
    return out, runs


class _Reopener:
    """Opens data once for the runs that read it alike. It keeps only a few sets, since each holds its images."""

    def __init__(self) -> None:
        self._opened: deque[tuple[Any, Data]] = deque(maxlen=4)

    def __call__(self, spec: DataSpec, channels: int | None, seed: int, known: Known | None) -> Data:
        key = spec, channels, known
        if (data := next((data for other, data in self._opened if other == key), None)) is None:
            self._opened.append((key, data := open_data(spec, channels, seed, known)))
        return data


def execute(name: str, out: Path, runs: list[Run], launch: Launcher) -> None:
    """Run those that are not finished. A failure is noted in its Run, and stops no other."""
    with exclusive(out):
        waiting = {}
        for run in runs:
            if run.state != "finished":
                config, log = (out / "jobs" / f"{run.folder.path.name}{suffix}" for suffix in (".yaml", ".log"))
                write_config(config, run.point.config)
                waiting[Job(run.point.label, config, run.folder.path, log, run.point.config.epochs)] = run
        notice(f"{len(runs)} runs in {out}: {len(runs) - len(waiting)} finished, {len(waiting)} to go.")
        _write_manifest(name, out, runs)
        for number, (job, error) in enumerate(launch(list(waiting)), 1):
            run = waiting[job]
            if not run.folder.result.exists() and (error or not run.point.config.trainer.get("max_time")):
                run.error = f"{error or 'It ended without a result.'} See {job.log}"
            notice(f"[{number}/{len(waiting)}] {job.label}: {run.state}. {run.error or ''}".rstrip())
            _write_manifest(name, out, runs)


def log_comparison(results: Results, out: Path, config: Config) -> None:
    """A W&B run of its own, in the group of the sweep's runs."""

    def log(run: Any) -> None:
        import wandb

        table = flat_table(results)
        run.log({"comparison": wandb.Table(columns=[*table.columns], data=table.rows)})

    tracker = Tracker(config.wandb, out)
    tracker.start("comparison", results.title, "report", {})
    tracker.use(log)
    tracker.finish()


def _write_manifest(name: str, out: Path, runs: list[Run]) -> None:
    listed = [{"folder": run.folder.path.name, "label": run.point.label, "failed": bool(run.error)} for run in runs]
    write_json(out / MANIFEST, {"format_version": MANIFEST_VERSION, "name": name, "runs": listed})
