"""A sweep from its plan to its report: time the networks, search their settings, and run them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.locks import exclusive
from pdegcnn.common.schema import digest, show
from pdegcnn.config.loading import changed
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError, suggest
from pdegcnn.reports.budget import TRIALS, RowBudget, SweepBudget
from pdegcnn.reports.differences import named
from pdegcnn.reports.report import make_report
from pdegcnn.reports.results import read_results
from pdegcnn.reports.write import log_report, write_report
from pdegcnn.sweeps import search
from pdegcnn.sweeps.equal_time import measure_missing, steps_in, timing_of
from pdegcnn.sweeps.grid import Experiment, Point, expand
from pdegcnn.sweeps.launchers import Launcher
from pdegcnn.sweeps.runs import Checker, SweepRun, execute


@dataclass(frozen=True)
class Sweep:
    """As it was asked for, before anything was measured or chosen."""

    experiment: Experiment
    out: Path
    runs: list[SweepRun]
    check: Checker

    @property
    def rows(self) -> dict[str, SweepRun]:
        """The first run of each, by a key under which its terms are stored."""
        rows: dict[str, SweepRun] = {}
        for run in self.runs:
            rows.setdefault(self.key(run), run)
        return rows

    def key(self, run: SweepRun) -> str:
        asked = [self.experiment.seconds, self.experiment.search, self.experiment.trials]
        return digest([run.point.config.fingerprint("seed", "data.fold"), *asked])

    def baselines(self) -> set[str]:
        """The baseline's row on each data set."""
        if not (name := self.experiment.baseline):
            return set()
        labels: dict[str, dict[str, str]] = defaultdict(dict)
        for key, run in self.rows.items():
            labels[run.identity][key] = run.point.row
        if found := {row for rows in labels.values() if (row := named(rows, name))}:
            return found
        raise InputError(
            f"The baseline '{name}' is not in this sweep. {suggest(name, {r.point.row for r in self.runs})}"
        )

    def tries(self, run: SweepRun) -> list[dict[str, Any]]:
        return search.trial_values(run.point.config, self.experiment.search)

    @property
    def candidates(self) -> list[Config]:
        """Every config that a row may end up with, its own first."""
        return [changed(run.point.config, values) for run in self.rows.values() for values in ({}, *self.tries(run))]


def plan(experiment: Experiment, points: Sequence[Point] | None = None, check: Checker | None = None) -> Sweep:
    """Check every run and trial. Nothing is written."""
    out, check = experiment.folder, check or Checker(experiment.name)
    sweep = Sweep(experiment, out, check(expand(experiment) if points is None else points, out), check)
    for run in sweep.rows.values():
        if experiment.seconds:
            check_open_ended(run.point)
        _trials(sweep, run, None)
    sweep.baselines()  # which refuses one that is absent or ambiguous
    return sweep


def check_open_ended(point: Point) -> None:
    config = point.config
    keys = ["steps"] * bool(config.steps) + ["budget"] * (config.budget != 1)
    keys += [f"trainer.{key}" for key in ("max_steps", "limit_train_batches") if key in config.trainer]
    if keys:
        undo = {"steps": " Add steps=null.", "budget": " Add budget=1."}.get(keys[0], "")
        raise InputError(f"{point.row} sets {keys[0]}, but the time that is given decides how long it trains.{undo}")


def final_runs(sweep: Sweep, budget: SweepBudget) -> list[SweepRun] | None:
    """None as long as something has to be measured or chosen."""
    if not (sweep.experiment.seconds or sweep.experiment.search):
        return sweep.runs
    if any(key not in budget.rows for key in sweep.rows):
        return None
    points = []
    for run in sweep.runs:
        values = next((trial.values for trial in budget.rows[sweep.key(run)].trials if trial.chosen), {})
        points.append(Point(changed(run.point.config, values | _steps(sweep, run, values, budget)), run.point.details))
    return sweep.check(points, sweep.out)


def run_sweep(sweep: Sweep, launcher: Launcher) -> list[SweepRun]:
    """Whatever is stored is not done again. Returns the final runs, or none if a time limit paused the search."""
    experiment, out = sweep.experiment, sweep.out
    with exclusive(out):
        budget = SweepBudget.read(out)
        if experiment.seconds:
            measure_missing(sweep.candidates, budget, out, launcher)
        if experiment.seconds or experiment.search:
            _decide(sweep, budget, launcher)
        if (runs := final_runs(sweep, budget)) is None:
            return []
        folders = defaultdict(list)
        for asked, run in zip(sweep.runs, runs, strict=True):
            folders[sweep.key(asked)].append(run.folder.path.name)
        for key in folders.keys() & budget.rows.keys():
            budget.rows[key].runs = sorted({*budget.rows[key].runs, *folders[key]})
        budget.baseline = sorted(name for key in sweep.baselines() for name in folders[key]) or budget.baseline
        if budget != SweepBudget():
            budget.write(out)
        execute(experiment.name, out, runs, launcher.launch)
        return runs


def report_sweep(out: Path, runs: list[SweepRun]) -> None:
    if any(run.state == "finished" for run in runs):
        report = make_report(read_results(out))
        log_report(report, out, runs[0].point.config.wandb)
        write_report(report, out)
    if failed := [run for run in runs if run.error]:
        notice("\n".join(["", *(f"{run.point.label}: {run.error}" for run in failed)]))
        raise RunError(f"{len(failed)} of {len(runs)} runs failed.")


def _decide(sweep: Sweep, budget: SweepBudget, launcher: Launcher) -> None:
    """Give each row its terms."""
    undecided = {key: run for key, run in sweep.rows.items() if key not in budget.rows}
    trials = {key: _trials(sweep, run, budget) for key, run in undecided.items()}
    if waiting := [trial for each in trials.values() for trial in each]:
        budget.write(sweep.out)  # by which a report knows the trials for what they are
        notice(f"Choosing {' and '.join(sweep.experiment.search)} on validation data.")
        execute(sweep.experiment.name, sweep.out / TRIALS, waiting, launcher.launch)
    for key, run in undecided.items():
        if all(trial.state in ("finished", "failed") for trial in trials[key]):
            chosen = search.choose(sweep.tries(run), trials[key]) if trials[key] else []
            budget.rows[key] = RowBudget(sweep.experiment.seconds, chosen)
    budget.write(sweep.out)


def _trials(sweep: Sweep, run: SweepRun, budget: SweepBudget | None) -> list[SweepRun]:
    points = []
    for values in sweep.tries(run):
        changes = search.trial_overrides(run, sweep.experiment.trials) | values
        config = changed(run.point.config, changes | (_steps(sweep, run, values, budget) if budget else {}))
        points.append(Point(config, [*run.point.details, *(f"{key}={show(value)}" for key, value in values.items())]))
    if len({point.config.fingerprint() for point in points}) < len(points):
        raise InputError(f"The search would try the same setting twice for {run.point.config.name}.")
    trials = sweep.check(points, sweep.out / TRIALS)
    if any("validation" not in trial.sizes for trial in trials):
        raise InputError(f"A search needs validation data, and {run.point.row} has none.")
    return trials


def _steps(sweep: Sweep, run: SweepRun, values: dict[str, Any], budget: SweepBudget) -> dict[str, int]:
    if not (seconds := sweep.experiment.seconds):
        return {}
    if not (timing := timing_of(changed(run.point.config, values), budget)):
        raise InputError(f"{sweep.out} has lost the timing of {run.point.label}. Choose another out=.")
    return {"steps": steps_in(seconds, timing)}
