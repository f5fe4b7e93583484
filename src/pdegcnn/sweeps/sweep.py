"""Many runs: checked together, run apart, and recorded in one folder."""

import dataclasses
import json
import os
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
from pdegcnn.data.outside import OutsideData
from pdegcnn.errors import InputError
from pdegcnn.models.transfer import start_from
from pdegcnn.reports.records import MANIFEST, MANIFEST_VERSION, Results
from pdegcnn.reports.tables import flat_table
from pdegcnn.sweeps.grid import Experiment, Point, expand
from pdegcnn.sweeps.worker import Job
from pdegcnn.training.folder import RunFolder, write_config
from pdegcnn.training.prepare import prepare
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
    opened: dict[str, Data | OutsideData] = {}
    runs = []
    for point in expand(experiment):
        config = point.config
        key = json.dumps([dataclasses.asdict(config.data), config.model.in_channels, config.weights])
        try:
            prepared = prepare(config, opened.get(key), out)
            folder = RunFolder.within(out, config, *point.details)
            if config.weights and not (folder.checkpoint.exists() or folder.result.exists()):
                start_from(prepared.network, config.weights, prepared.data.facts.get("classes"))
        except InputError as error:
            raise InputError(f"{point.label}: {error}") from None
        opened = {key: prepared.data} | dict(list(opened.items())[:3])  # a few, since each holds its images
        config.wandb.group = config.wandb.group or os.environ.get("WANDB_RUN_GROUP") or experiment.name
        folder.check_fits(config)
        runs.append(Run(point, folder))
    return out, runs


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
