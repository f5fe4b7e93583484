"""From a data set and a number of minutes to a verdict."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from pdegcnn.common.console import notice
from pdegcnn.common.forkserver import warm_up
from pdegcnn.common.locks import exclusive
from pdegcnn.common.machine import cores
from pdegcnn.common.schema import digest
from pdegcnn.comparison.budget import AMPLE_STEPS, Allocation, Candidate, allocate
from pdegcnn.comparison.candidates import build_experiment, points_of
from pdegcnn.comparison.gallery import draw_gallery
from pdegcnn.config.cluster import accelerator, local_processes
from pdegcnn.config.spec import Config
from pdegcnn.datasets.notes import count
from pdegcnn.errors import InputError
from pdegcnn.models.external import external_classes
from pdegcnn.reports.budget import SweepBudget, Timing
from pdegcnn.reports.formats import print_tables, print_text
from pdegcnn.reports.tables import Table
from pdegcnn.sweeps.equal_time import measure_missing, steps_in, timing_of
from pdegcnn.sweeps.grid import Experiment
from pdegcnn.sweeps.launchers import Launcher, choose_launcher
from pdegcnn.sweeps.runs import Checker, SweepRun
from pdegcnn.sweeps.search import trial_overrides
from pdegcnn.sweeps.sweep import Sweep, check_open_ended, plan, report_sweep, run_sweep

_USES = {"train": "train on", "validation": "validate", "test": "test"}
_LEAST_MINUTES = 0.5
_MOST_CPU_JOBS = 12  # each takes a gigabyte or so
# Seconds that are not measured: a run's checks and files, its imports unless it is forked, W&B, and the report.
_RUN, _IMPORTS, _WANDB, _REPORT = 1.5, 8.0, 3.0, 8.0


def compare(
    source: str,
    minutes: float,
    overrides: Sequence[str] = (),
    added: Sequence[str] = (),
    plugins: Sequence[Path] = (),
    jobs: int | None = None,
    slurm: str | None = None,
    begun: float | None = None,
) -> Path:
    """As the command, which began at the `time.monotonic()` of `begun`. Returns the sweep's folder."""
    begun = begun or time.monotonic()
    if not _LEAST_MINUTES <= minutes < 1e6:
        raise InputError(f"--minutes {minutes:g} is too short to mean anything, or no time at all. Try --minutes 20.")
    experiment = build_experiment(source, added, plugins, list(overrides))
    experiment.fixed["out"] = experiment.fixed.get("out") or _default_folder(experiment, minutes)
    asked = plan(experiment, points_of(experiment), Checker(experiment.name))
    _check_comparable(asked)
    first = asked.runs[0].point.config
    place = choose_launcher(asked.out, jobs or (usual_jobs(first) if slurm is None else None), slurm)
    for note in asked.runs[0].notes:
        notice(note)

    terms = _settle_minutes(asked, place, minutes, begun)
    budget = Allocation(*(terms.comparison[key] for key in Allocation._fields))
    seeds = {} if "seed" in experiment.typed else {"seed": list(range(budget.seeds))}
    search = experiment.search if budget.search else {}
    experiment = dataclasses.replace(experiment, grid=experiment.grid | seeds, seconds=budget.seconds, search=search)
    sweep = plan(experiment, points_of(experiment), asked.check)
    _say_plan(sweep, terms, place, minutes)
    runs = run_sweep(sweep, place)
    if runs and all(run.state == "finished" for run in runs):
        configs = [run.point.config for run in runs]  # whose code the user has named, and has just run
        draw_gallery(sweep.out, sorted({name for c in configs for name in (*c.plugins, *external_classes(c.model))}))
    report_sweep(sweep.out, runs)
    return sweep.out


def _settle_minutes(sweep: Sweep, place: Launcher, minutes: float, begun: float) -> SweepBudget:
    """Once for a folder. If the time is refused nothing is stored, so that the next try measures anew."""
    with exclusive(sweep.out):
        terms = SweepBudget.read(sweep.out)
        if (earlier := terms.comparison.get("minutes", minutes)) != minutes:
            raise InputError(f"{sweep.out} holds a comparison of --minutes {earlier:g}. Choose another --out.")
        measure_missing(sweep.candidates, terms, sweep.out, place)
        if not terms.comparison:
            terms.comparison = {"minutes": minutes, **_budget(sweep, terms, place, minutes, begun)._asdict()}
        terms.write(sweep.out)
        return terms


def _default_folder(experiment: Experiment, minutes: float) -> str:
    """The same command finds it again, also with further networks."""
    marks = [point.config.fingerprint() for point in points_of(dataclasses.replace(experiment, added=[]))]
    return f"runs/{experiment.name}_{digest([float(minutes), *marks], 8)}"


def _check_comparable(sweep: Sweep) -> None:
    for run in sweep.runs:
        config = run.point.config
        check_open_ended(run.point)
        if run.identity != sweep.runs[0].identity:
            raise InputError(f"{run.point.row} reads or splits the data otherwise than the other networks.")
        if (split := "test" if config.test and "test" in run.sizes else "validation") not in run.sizes:
            raise InputError(f"{run.point.row} holds no data out to be scored on. Set data.validation=0.2.")
        if run.groups[split] == 1 and not (config.data.folds and split == "validation"):
            raise InputError(
                f"The {split} split is a single group, which can tell no network from another. "
                "Hold more out, or name smaller groups with data.groups."
            )


def usual_jobs(config: Config) -> int:
    """Networks this small use a core better alone than together."""
    devices = torch.cuda.device_count() if accelerator(config.trainer) != "cpu" else min(cores(), _MOST_CPU_JOBS)
    return max(1, devices // local_processes(config.trainer))


def _timing(run: SweepRun, terms: SweepBudget) -> Timing:
    timing = timing_of(run.point.config, terms)
    assert timing is not None
    return timing


def _budget(sweep: Sweep, terms: SweepBudget, place: Launcher, minutes: float, begun: float) -> Allocation:
    start = _RUN + _IMPORTS * (not (place.local and warm_up()))
    found = [_candidate(sweep, run, _timing(run, terms), start) for run in sweep.rows.values()]
    ending = _REPORT + sum(candidate.timing.start + 4 * candidate.timing.validation for candidate in found)
    seeds = len({run.point.config.seed for run in sweep.runs}) if "seed" in sweep.experiment.typed else None
    waited = time.monotonic() - begun if place.local else 0  # a cluster's queue is not counted
    return allocate(found, minutes, waited + ending, place.slots, seeds)


def _candidate(sweep: Sweep, run: SweepRun, timing: Timing, start: float) -> Candidate:
    config, held_out = run.point.config, run.sizes.get("validation", 0)
    limit, masks = config.trainer.get("limit_val_batches"), config.task_name == "segmentation"
    validated = min(held_out, limit) if masks and type(limit) is int else held_out
    start += timing.start + (_WANDB + 3 * timing.validation) * (config.wandb.mode != "disabled")
    curve = config.epochs // config.trainer.get("check_val_every_n_epoch", 1) * validated * timing.validation
    scoring = (validated + run.sizes.get("test", 0) * config.test) * timing.scoring
    folds = len({each.point.config.data.fold for each in sweep.runs})
    share = trial_overrides(run, sweep.experiment.trials)["budget"]
    trial = start + held_out * timing.validation
    return Candidate(run.point.row, timing, start + curve + scoring, trial, folds, len(sweep.tries(run)), share)


def _say_plan(sweep: Sweep, terms: SweepBudget, place: Launcher, minutes: float) -> None:
    experiment, rows, first = sweep.experiment, list(sweep.rows.values()), sweep.runs[0]
    seconds, config = experiment.seconds or 0, first.point.config
    timings = [_timing(run, terms) for run in rows]
    cells = [
        [run.point.row, f"{timing.step * 1000:.1f}", steps_in(seconds, timing)]
        for run, timing in zip(rows, timings, strict=True)
    ]
    sizes = ", ".join(
        f"{number:,} to {use}" + f" in {count(first.groups[split], 'group')}" * (first.groups[split] < number)
        for split, use in _USES.items()
        if (number := first.sizes.get(split))
    )
    folds = f", in each of {config.data.folds} folds" * bool(config.data.folds)
    at_once = f"{place.slots} at a time" if place.slots else "all at once"
    notes = [
        f"Cases: {sizes}{folds}. The baseline is {experiment.baseline}.",
        f"Each network gets {count(len(sweep.runs) // len(rows), 'run')} of {seconds:.0f} s of training, {at_once}.",
    ]
    if experiment.search:
        notes.append(
            f"Before those, {len(sweep.tries(first))} short tries each choose {' and '.join(experiment.search)}."
        )
    elif "optim.lr" not in experiment.typed:
        notes.append("There is no time to search for a rate, so each network keeps its config's.")
    if min(steps_in(seconds, timing) for timing in timings) < AMPLE_STEPS / 2:
        notes.append("So few steps favour a network that learns fast. More --minutes would be fairer to the others.")
    print_tables([Table(f"The plan, for about {minutes:g} minutes", ["network", "ms a step", "steps"], cells, notes)])
    print_text([""])
