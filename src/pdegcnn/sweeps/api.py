"""`pdegcnn.sweep`, and the part of it that `pdegcnn sweep` calls. They import what they need when called."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdegcnn.common.process_state import preserve_process_state

if TYPE_CHECKING:
    from pdegcnn.sweeps.grid import Experiment


def sweep(
    source: str | Path | Sequence[str | Path],
    *overrides: str | Mapping[str, Any],
    grid: Mapping[str, Iterable[Any]] | None = None,
    out: str | Path | None = None,
    baseline: str | None = None,
    seconds: float | None = None,
    search: Mapping[str, Iterable[Any]] | Sequence[str] | None = None,
    jobs: int | None = None,
    slurm: str | Mapping[str, Any] | None = None,
    dry_run: bool = False,
) -> Any:
    """Train every combination of a grid and write the report, as `pdegcnn sweep` does. Call it again to resume.

    For example, `sweep("folder/cde6", "data.root=eyes", grid={"model.alpha": [0.55, 0.75], "seed": [0, 1]})`.

    Args:
        source: an experiment, a config, or a list of configs, by name or as files.
        overrides: dicts, or strings as on the command line, where "key=a,b" is an axis.
        grid: the values of each axis.
        out: the sweep's folder. By default it is in runs/, and is named after `source`.
        baseline: the row that the others are compared with.
        seconds: the training time of every run.
        search: the values to choose from for each network, on validation data.
        jobs: how many runs go at a time.
        slurm: submit to SLURM with these options of submitit's SlurmExecutor, such as {"partition": "gpu"}.
        dry_run: only check and list the runs.

    Returns:
        `load_results(out)`, or None after a dry run or if `trainer.max_time` paused every run.

    Raises:
        RunError: if a run failed. The others are finished and reported first, and `load_results` reads them.
    """
    with preserve_process_state():
        from pdegcnn.common.forkserver import preserve_multiprocessing_state
        from pdegcnn.sweeps.grid import apply_options, apply_overrides, experiment_of, read_experiment

        if isinstance(source, str | Path):
            experiment = read_experiment(str(source))
        else:
            experiment = experiment_of([*map(str, source)])
        apply_overrides(experiment, [*overrides, {} if out is None else {"out": out}])
        apply_options(experiment, grid, baseline, seconds, search)
        with preserve_multiprocessing_state():
            folder = run_experiment(experiment, jobs, slurm, dry_run)
        return results_in(folder)


def run_experiment(
    experiment: "Experiment", jobs: int | None, slurm: str | Mapping[str, Any] | None, dry_run: bool
) -> Path | None:
    """Run and report an experiment, or only list its runs. Return its folder if a report was written."""
    from pdegcnn.reports.budget import SweepBudget
    from pdegcnn.sweeps.launchers import choose_launcher
    from pdegcnn.sweeps.sweep import final_runs, plan, report_sweep, run_sweep

    planned = plan(experiment)
    if not dry_run:
        runs = run_sweep(planned, choose_launcher(planned.configs, planned.out, jobs, slurm))
        return report_sweep(planned.out, runs)
    final = final_runs(planned, SweepBudget.read(planned.out))
    for run in final or planned.runs:
        print(f"{run.state if final else 'not run':12}{run.point.label}")
    print(f"{len(planned.runs)} runs in {planned.out}{'' if final else ', after the timing or the search'}")
    return None


def results_in(folder: Path | None) -> Any:
    from pdegcnn.reports.results import load_results

    return load_results(folder) if folder else None
