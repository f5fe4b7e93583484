"""Trains a sweep's runs as separate jobs, and lists them in sweep.json."""

import os
import uuid
from contextlib import closing
from pathlib import Path

from pdegcnn.common.console import notice
from pdegcnn.common.files import write_json, write_text
from pdegcnn.config.files import write_config
from pdegcnn.datasets.notes import WARNING, count
from pdegcnn.reports.results import MANIFEST, MANIFEST_VERSION
from pdegcnn.sweeps.caller_code import modules_to_import
from pdegcnn.sweeps.devices import gpus_of
from pdegcnn.sweeps.runs import SweepRun
from pdegcnn.sweeps.worker import Failure, Job, Launch
from pdegcnn.training.provenance import Provenance, code_changes


def wandb_group(name: str, out: Path) -> str:
    """Return the W&B group of the sweep in `out`: its folder's name, and a random suffix that is drawn once."""
    if chosen := os.environ.get("WANDB_RUN_GROUP"):
        return chosen
    stored = out / "jobs" / "wandb_group.txt"
    if not stored.exists():
        has_runs = any(out.glob(f"**/{MANIFEST}"))  # which were then logged under the experiment's name
        write_text(stored, name if has_runs else f"{out.name[:100]}-{uuid.uuid4().hex[:6]}")
    return stored.read_text("utf-8")


def execute(name: str, out: Path, runs: list[SweepRun], launch: Launch, group: str | None = None) -> None:
    """Train, resume or mend those of `runs` that are not finished. A failure is noted, and stops no other run."""
    waiting = {}
    for run in runs:
        config = run.point.config
        config.wandb.group = config.wandb.group or group
        if run.state == "finished":
            run.folder.relabel(config.label)
            continue
        if damage := run.folder.damage:
            notice(f"{damage} Its run will be mended.")
        waiting[_job(run, out / "jobs")] = run
    notice(f"{count(len(runs), 'run')} in {out}: {len(runs) - len(waiting)} finished, {len(waiting)} to go.")
    _write_manifest(name, out, runs)

    fallbacks = {None}
    with closing(launch(list(waiting))) as endings:
        for number, (job, failure) in enumerate(endings, 1):
            run = waiting[job]
            run.failure = _changed_meanwhile(run) or _failure_of(run, job, failure)
            reason = f" {run.failure.message}" if run.failure else ""
            notice(f"[{number}/{len(waiting)}] {job.label}: {run.state}.{reason}")
            fallback = (run.folder.intact_result() or {}).get("fallback")
            if fallback not in fallbacks:
                fallbacks.add(fallback)
                notice(f"{WARNING}{job.label} fell back. {fallback} The report will not claim equal time.")
            _write_manifest(name, out, runs)


def _changed_meanwhile(run: SweepRun) -> Failure | None:
    """Return a failure if the run's job found other code or data than the sweep had checked, timed and searched."""
    found = Provenance.read(run.folder.path) if run.folder.begun else None
    if found is None or (found.code, found.data_identity) == (run.code, run.data_identity):
        return None
    changes = code_changes(run.code, found.code) or "the data was changed"
    return Failure(f"It is not the run that was asked for: while the sweep was running, {changes}.", external=True)


def _failure_of(run: SweepRun, job: Job, failure: Failure | None) -> Failure | None:
    """Return the failure of a run whose job has ended, with its log's path, or None if it finished or paused."""
    if run.folder.finished or (failure is None and run.point.config.trainer.get("max_time")):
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
