"""From a dataset and a number of minutes to a verdict."""

import dataclasses
import glob
import time
from collections.abc import Sequence
from pathlib import Path

from pdegcnn.common.console import notice
from pdegcnn.common.forkserver import warm_up
from pdegcnn.common.locks import exclusive
from pdegcnn.comparison.budget import AMPLE_STEPS, Allocation, Candidate, allocate
from pdegcnn.comparison.candidates import build_experiment, points_of
from pdegcnn.comparison.gallery import draw_gallery
from pdegcnn.config.loading import Override
from pdegcnn.datasets.notes import count
from pdegcnn.errors import InputError
from pdegcnn.reports.budget import SweepBudget, Timing
from pdegcnn.reports.formats import print_tables, print_text
from pdegcnn.reports.tables import Table
from pdegcnn.sweeps.changes import data_changes
from pdegcnn.sweeps.equal_time import has_step_timings, measure_missing, steps_in
from pdegcnn.sweeps.launchers import Launcher, SlurmOptions, choose_launcher
from pdegcnn.sweeps.runs import SweepRun
from pdegcnn.sweeps.search import trial_overrides
from pdegcnn.sweeps.sweep import Sweep, check_open_ended, plan, report_sweep, run_sweep, timing_of

_USES = {"train": "train on", "validation": "validate", "test": "test"}
_LEAST_MINUTES = 0.5
# Estimates in seconds, of what is not measured.
_RUN_FILES, _IMPORTS, _WANDB, _REPORT = 1.5, 8.0, 3.0, 8.0
_LOGGED_CASES, _DRAWN_CASES = 3, 4  # which are predicted again, for W&B and for the report


def run_comparison(
    source: str,
    overrides: Sequence[Override],
    minutes: float,
    added: Sequence[str],
    plugins: Sequence[str | Path],
    jobs: int | None,
    slurm: SlurmOptions | None,
    began: float,
) -> Path | None:
    """Plan, run and report a comparison, whose minutes count from the `time.monotonic()` of `began`.

    Return its folder if a report was written.
    """
    if not _LEAST_MINUTES <= minutes < 1e6:
        raise InputError(f"--minutes {minutes:g} is too short to mean anything, or no time at all. Try --minutes 20.")
    experiment = build_experiment(source, overrides, minutes, added, plugins)
    asked = plan(experiment, points_of(experiment))
    _check_comparable(asked)
    launcher = choose_launcher(asked.configs, asked.out, jobs, slurm, fill_machine=True)
    for note in asked.runs[0].notes:
        notice(note)
    _note_earlier_data(asked)

    budget = _time_and_allocate(asked, launcher, minutes, began)
    allocation = Allocation(*(budget.comparison[key] for key in Allocation._fields))
    seeds = {} if "seed" in experiment.user_keys else {"seed": list(range(allocation.seeds))}
    search = experiment.search if allocation.search else {}
    experiment = dataclasses.replace(
        experiment, grid=experiment.grid | seeds, seconds=allocation.seconds, search=search
    )
    sweep = plan(experiment, points_of(experiment), asked.check)
    _print_plan(sweep, budget, launcher, minutes)
    runs = run_sweep(sweep, launcher)
    if runs and all(run.state == "finished" for run in runs):
        draw_gallery(sweep.out, runs)
    return report_sweep(sweep.out, runs)


def _time_and_allocate(sweep: Sweep, launcher: Launcher, minutes: float, began: float) -> SweepBudget:
    """Time the networks and divide the minutes, once for a folder, and return what is then stored.

    If the minutes are refused nothing is stored, so that the next command measures anew.
    """
    with exclusive(sweep.out):
        budget = SweepBudget.read(sweep.out)
        earlier = budget.comparison.get("minutes", minutes)
        if earlier != minutes:
            raise InputError(f"{sweep.out} holds a comparison of --minutes {earlier:g}. Choose another --out.")
        if not any(timing_of(run, budget) for run in sweep.rows.values()):
            budget.comparison = {}  # it was made for other data or other code
        measure_missing(sweep.candidates, budget, sweep.out, launcher)
        if not budget.comparison:
            allocation = _allocation(sweep, budget, launcher, minutes, began)
            budget.comparison = {"minutes": minutes, **allocation._asdict(), "networks": sweep.experiment.configs}
        budget.write(sweep.out)
        return budget


def _note_earlier_data(sweep: Sweep) -> None:
    """Name what differs from an earlier comparison's data. A dataset that has grown may get a new default folder."""
    if has_step_timings(sweep.out):
        return
    for earlier in sorted(sweep.out.parent.glob(f"{glob.escape(sweep.experiment.name)}_*")):
        if changes := data_changes(sweep.runs, earlier):
            notice(f"The data has changed since the comparison in {earlier}: {changes}. This is a new comparison.")


def _check_comparable(sweep: Sweep) -> None:
    for run in sweep.runs:
        config = run.point.config
        check_open_ended(run.point)
        if run.identity != sweep.runs[0].identity:
            raise InputError(f"{run.point.row} reads or splits the data otherwise than the other networks.")
        split = "test" if config.test and "test" in run.sizes else "validation"
        if split not in run.sizes:
            raise InputError(f"{run.point.row} holds no data out to be scored on. Set data.validation=0.2.")
        if run.groups[split] == 1 and not (config.data.folds and split == "validation"):
            raise InputError(
                f"The {split} split is a single group, which can tell no network from another. "
                "Hold more out, or name smaller groups with data.groups."
            )


def _timing(run: SweepRun, budget: SweepBudget) -> Timing:
    timing = timing_of(run, budget)
    assert timing is not None
    return timing


def _allocation(sweep: Sweep, budget: SweepBudget, launcher: Launcher, minutes: float, began: float) -> Allocation:
    """Divide the minutes. Jobs that share a GPU are taken to gain nothing by it, since that is not measured."""
    has_imported = launcher.where == "process" or (launcher.where == "machine" and warm_up())
    start = _RUN_FILES if has_imported else _RUN_FILES + _IMPORTS
    candidates = [_candidate(sweep, run, _timing(run, budget), start) for run in sweep.rows.values()]
    ending = _REPORT + sum(each.timing.start + _DRAWN_CASES * each.timing.validation for each in candidates)
    seeds = len({run.point.config.seed for run in sweep.runs}) if "seed" in sweep.experiment.user_keys else None
    elapsed = 0 if launcher.where == "slurm" else time.monotonic() - began  # a cluster's queue is not counted
    return allocate(candidates, minutes, elapsed + ending, launcher.unshared_slots, seeds)


def _candidate(sweep: Sweep, run: SweepRun, timing: Timing, start: float) -> Candidate:
    """Estimate what a row's runs take besides their training. `start` is the seconds to start any job."""
    config, held_out = run.point.config, run.sizes.get("validation", 0)
    limit = config.trainer.get("limit_val_batches")
    validated = min(held_out, limit * run.scoring_batch_size) if type(limit) is int else held_out
    tested = run.sizes.get("test", 0) if config.test else 0
    if config.wandb.mode != "disabled":
        start += _WANDB + _LOGGED_CASES * timing.validation
    validations = config.epochs // config.trainer.get("check_val_every_n_epoch", 1)
    final = start + validations * validated * timing.validation + (validated + tested) * timing.scoring
    trial = start + held_out * timing.validation
    return Candidate(
        run.point.row,
        timing,
        overhead=timing.start + final * timing.slowdown,
        trial_overhead=timing.start + trial * timing.slowdown,
        folds=len({each.point.config.data.fold for each in sweep.runs}),
        trials=len(sweep.trial_values(run)),
        trial_share=trial_overrides(run, sweep.experiment.trials)["budget"],
    )


def _print_plan(sweep: Sweep, budget: SweepBudget, launcher: Launcher, minutes: float) -> None:
    experiment, rows, first = sweep.experiment, list(sweep.rows.values()), sweep.runs[0]
    seconds = experiment.seconds or 0
    timings = [_timing(run, budget) for run in rows]
    cells = [
        [run.point.row, f"{timing.step * 1000:.1f}", steps_in(seconds, timing)]
        for run, timing in zip(rows, timings, strict=True)
    ]
    runs_each = count(len(sweep.runs) // len(rows), "run")
    at_once = f"{launcher.slots} at a time" if launcher.slots else "all at once"
    notes = [
        f"Cases: {_describe_splits(first)}. The baseline is {experiment.baseline}.",
        f"Each network gets {runs_each} of {seconds:.0f} s of training, {at_once}.",
    ]
    if launcher.shares_gpus:
        notes.append("Those are seconds on a GPU of its own. The runs share GPUs, so each will take longer.")
    if experiment.search:
        trials = count(len(sweep.trial_values(first)), "short trial")
        notes.append(f"Before those, {trials} for each network choose {' and '.join(experiment.search)}.")
    elif "optim.lr" not in experiment.user_keys:
        notes.append("There is no time to search for a learning rate, so each network keeps its config's.")
    if min(steps_in(seconds, timing) for timing in timings) < AMPLE_STEPS / 2:
        notes.append("So few steps favour a network that learns fast. More --minutes would be fairer to the others.")
    print_tables([Table(f"The plan, for about {minutes:g} minutes", ["network", "ms a step", "steps"], cells, notes)])
    print_text([""])


def _describe_splits(run: SweepRun) -> str:
    parts = []
    for split, use in _USES.items():
        if size := run.sizes.get(split):
            in_groups = f" in {count(run.groups[split], 'group')}" if run.groups[split] < size else ""
            parts.append(f"{size:,} to {use}{in_groups}")
    if folds := run.point.config.data.folds:
        parts.append(f"in each of {folds} folds")
    return ", ".join(parts)
