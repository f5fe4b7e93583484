"""A sweep from its plan to its report: time the networks, search their hyperparameters, and train them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pdegcnn.common.console import notice
from pdegcnn.common.locks import exclusive
from pdegcnn.common.schema import digest, flatten, show
from pdegcnn.config.loading import changed
from pdegcnn.config.spec import Config
from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.errors import InputError, RunError, suggest
from pdegcnn.reports.budget import TRIALS, RowBudget, SweepBudget, Timing
from pdegcnn.reports.differences import named
from pdegcnn.reports.keys import without
from pdegcnn.reports.report import make_report
from pdegcnn.reports.results import read_results
from pdegcnn.reports.write import log_report, write_report
from pdegcnn.sweeps import search
from pdegcnn.sweeps.changes import code_notes, data_changes
from pdegcnn.sweeps.equal_time import measure_missing, steps_in, timing_key
from pdegcnn.sweeps.execution import execute, wandb_group
from pdegcnn.sweeps.grid import REPLICATE_KEYS, Experiment, GridPoint, expand
from pdegcnn.sweeps.launchers import Launcher
from pdegcnn.sweeps.runs import Checker, SweepRun
from pdegcnn.sweeps.unused_axes import merge_along_unused_axes


@dataclass(frozen=True)
class Sweep:
    """An experiment with its runs checked, before anything was measured or chosen."""

    experiment: Experiment
    out: Path
    runs: list[SweepRun]
    check: Checker

    @cached_property
    def row_keys(self) -> list[str]:
        """For each run, a digest that the runs of one row share. A row is one network, over its seeds and folds."""
        asked = [self.experiment.seconds, self.experiment.search, self.experiment.trials]
        return [digest([run.point.config.fingerprint(*REPLICATE_KEYS), *asked]) for run in self.runs]

    @cached_property
    def rows(self) -> dict[str, SweepRun]:
        """The first run of each row, by the row's key."""
        rows: dict[str, SweepRun] = {}
        for key, run in zip(self.row_keys, self.runs, strict=True):
            rows.setdefault(key, run)
        return rows

    @property
    def needs_budget(self) -> bool:
        """Whether the final runs depend on a timing or a search."""
        return bool(self.experiment.seconds or self.experiment.search)

    def row_budget(self, key: str, budget: SweepBudget) -> RowBudget | None:
        return budget.rows.get(self.rows[key].stored_key(key, budget.rows))

    def baselines(self) -> set[str]:
        """Return the key of the baseline's row on each dataset."""
        name = self.experiment.baseline
        if not name:
            return set()
        labels: dict[str, dict[str, str]] = defaultdict(dict)
        for key, run in self.rows.items():
            labels[run.identity][key] = run.point.row
        configs = {key: without(flatten(run.point.config.as_dict()), run.unused_keys) for key, run in self.rows.items()}
        found = {named(rows, name, configs) or "" for rows in labels.values()} - {""}
        if not found:
            known = {run.point.row for run in self.runs}
            raise InputError(f"The baseline '{name}' is not in this sweep. {suggest(name, known)}")
        return found

    def trial_values(self, run: SweepRun) -> list[dict[str, Any]]:
        used = {key: values for key, values in self.experiment.search.items() if key not in run.unused_keys}
        return search.trial_values(run.point.config, used)

    @cached_property
    def candidates(self) -> list[tuple[Config, SweepRun]]:
        """Every config that a row may end up with, its own first, each with the row's first run."""
        return [
            (changed(run.point.config, values), run)
            for run in self.rows.values()
            for values in ({}, *self.trial_values(run))
        ]

    @property
    def configs(self) -> list[Config]:
        return [config for config, _ in self.candidates]


def plan(experiment: Experiment, points: Sequence[GridPoint] | None = None, check: Checker | None = None) -> Sweep:
    """Check every run and trial, and return the sweep. Nothing is written."""
    out, check = experiment.folder, check or Checker()
    runs, notes = merge_along_unused_axes(check(expand(experiment) if points is None else points, out))
    sweep = Sweep(experiment, out, runs, check)
    for run in sweep.rows.values():
        for key in sorted(run.unused_keys & experiment.search.keys()):
            notes.append(f"{run.point.row} does not use {key}, so that is not searched for it.")
        if experiment.seconds:
            check_open_ended(run.point)
        for trial in _trials(sweep, run, None):
            run.trial_code |= trial.code
    sweep.baselines()  # which refuses one that is absent or ambiguous
    if changes := data_changes(runs, out):
        raise InputError(
            f"The data has changed since the runs in {out} began: {changes}. "
            "Their results are not those of this data. Undo the change, or choose another out=."
        )
    check.say_once([*notes, *code_notes(runs, out)])
    return sweep


def check_open_ended(point: GridPoint) -> None:
    """Refuse a config that sets its own length, where the time should decide it."""
    config, problem = point.config, "but the time that is given decides how long it trains"
    if config.steps:
        raise InputError(f"{point.row} sets steps, {problem}. Add steps=null.")
    if config.budget != 1:
        raise InputError(f"{point.row} sets budget, {problem}. Add budget=1.")
    for key in ("max_steps", "limit_train_batches"):
        if key in config.trainer:
            raise InputError(f"{point.row} sets trainer.{key}, {problem}.")


def timing_of(run: SweepRun, budget: SweepBudget, values: dict[str, Any] | None = None) -> Timing | None:
    """Return the stored timing of a row's network, with any searched `values` applied."""
    config = changed(run.point.config, values) if values else run.point.config
    return budget.timings.get(timing_key(config, run, budget))


def final_runs(sweep: Sweep, budget: SweepBudget) -> list[SweepRun] | None:
    """Return the runs with their steps and chosen values, or None if something has yet to be measured or chosen."""
    if not sweep.needs_budget:
        return sweep.runs
    changes = {}
    for key, first in sweep.rows.items():
        row = sweep.row_budget(key, budget)
        if row is None:
            return None
        values = next((trial.values for trial in row.trials if trial.chosen), {})
        changes[key] = values | _steps(sweep, first, values, budget)
    points = [
        GridPoint(changed(run.point.config, changes[key]), run.point.details)
        for key, run in zip(sweep.row_keys, sweep.runs, strict=True)
    ]
    return sweep.check(points, sweep.out)


def run_sweep(sweep: Sweep, launcher: Launcher) -> list[SweepRun]:
    """Time, search and train, but for what is stored. Return the final runs, or [] if a time limit paused a trial."""
    experiment, out = sweep.experiment, sweep.out
    with exclusive(out):
        budget, group = SweepBudget.read(out), wandb_group(experiment.name, out)
        if experiment.seconds:
            measure_missing(sweep.candidates, budget, out, launcher)
        if sweep.needs_budget:
            _search(sweep, budget, launcher, group)
        runs = final_runs(sweep, budget)
        if runs is None:
            return []
        _record_rows(sweep, runs, budget, launcher)
        if budget != SweepBudget():
            budget.write(out)
        execute(experiment.name, out, runs, launcher.launch, group)
        return runs


def report_sweep(out: Path, runs: list[SweepRun]) -> Path | None:
    """Write and print the report, and then raise if any run failed. Return `out`, or None if no run has finished."""
    finished = any(run.state == "finished" for run in runs)
    if finished:
        report = make_report(read_results(out))
        log_report(report, out, runs[0].point.config.wandb)
        write_report(report, out)
    if failures := [f"{run.point.label}: {run.failure.message}" for run in runs if run.failure]:
        notice("\n".join(["", *failures]))
        raise RunError(f"{len(failures)} of {len(runs)} runs failed.")
    return out if finished else None


def _record_rows(sweep: Sweep, runs: list[SweepRun], budget: SweepBudget, launcher: Launcher) -> None:
    """Note in `budget` which runs make up each row and the baseline, for the report."""
    members: dict[str, list[SweepRun]] = defaultdict(list)
    for key, run in zip(sweep.row_keys, runs, strict=True):
        members[key].append(run)
    for key, own in members.items():
        if row := sweep.row_budget(key, budget):
            row.runs = sorted({*row.runs, *(run.folder.path.name for run in own)})
            row.shared_gpu |= launcher.shares_gpus and any(run.state != "finished" for run in own)
    baseline = sorted(run.folder.path.name for key in sweep.baselines() for run in members[key])
    budget.baseline = baseline or budget.baseline


def _search(sweep: Sweep, budget: SweepBudget, launcher: Launcher, group: str) -> None:
    """Run the trials of each row that has no budget yet, and store its seconds and its choice.

    Nothing is chosen for a row until each of its trials is conclusive, since the choice is final.
    """
    undecided = {key: run for key, run in sweep.rows.items() if not sweep.row_budget(key, budget)}
    trials = {key: _trials(sweep, run, budget) for key, run in undecided.items()}
    waiting = [trial for each in trials.values() for trial in each]
    if waiting:
        budget.write(sweep.out)  # by which a report tells the trials from the final runs
        notice(f"Choosing {' and '.join(sweep.experiment.search)} on validation data.")
        execute(sweep.experiment.name, sweep.out / TRIALS, waiting, launcher.launch, group)
    for key, run in undecided.items():
        if all(map(search.is_conclusive, trials[key])):
            chosen = search.choose(sweep.trial_values(run), trials[key]) if trials[key] else []
            budget.rows[run.stored_key(key, budget.rows)] = RowBudget(sweep.experiment.seconds, chosen)
    budget.write(sweep.out)
    if stopped := [trial for trial in waiting if trial.failure and trial.failure.external]:
        raise RunError(
            f"The search is not complete, since {count(len(stopped), 'trial')} failed for a cause outside the network: "
            f"{list_in_words([trial.point.label for trial in stopped])}. The same command resumes it."
        )


def _trials(sweep: Sweep, run: SweepRun, budget: SweepBudget | None) -> list[SweepRun]:
    """Return the checked trials of the row of `run`. Without a `budget` their steps are left open."""
    points = []
    for values in sweep.trial_values(run):
        changes = search.trial_overrides(run, sweep.experiment.trials) | values
        config = changed(run.point.config, changes | (_steps(sweep, run, values, budget) if budget else {}))
        points.append(
            GridPoint(config, [*run.point.details, *(f"{key}={show(value)}" for key, value in values.items())])
        )
    if len({point.config.fingerprint() for point in points}) < len(points):
        raise InputError(f"The search would try the same setting twice for {run.point.config.name}.")
    trials = sweep.check(points, sweep.out / TRIALS)
    if any("validation" not in trial.sizes for trial in trials):
        raise InputError(f"A search needs validation data, and {run.point.row} has none.")
    return trials


def _steps(sweep: Sweep, run: SweepRun, values: dict[str, Any], budget: SweepBudget) -> dict[str, int]:
    """Return the override that gives a row the sweep's seconds, if it has any."""
    if not sweep.experiment.seconds:
        return {}
    timing = timing_of(run, budget, values)
    if timing is None:
        raise InputError(f"{sweep.out} has lost the timing of {run.point.label}. Choose another out=.")
    return {"steps": steps_in(sweep.experiment.seconds, timing)}
