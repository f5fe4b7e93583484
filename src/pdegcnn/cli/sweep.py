from typing import Annotated

import typer

from pdegcnn.cli.common import Baseline, Overrides, Slurm, resumable


def sweep(
    experiment: Annotated[
        str, typer.Argument(help="A shipped experiment, an experiment file, or configs with commas between.")
    ],
    overrides: Overrides = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many runs at a time: by default 1 here, all on SLURM.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and list the runs, and stop.")] = False,
    slurm: Slurm = None,
    baseline: Baseline = None,
    seconds: Annotated[float | None, typer.Option(help="Give every run this much training time.")] = None,
    search: Annotated[
        list[str] | None, typer.Option(help="Choose for each network on validation data, as in optim.lr=0.01,0.03.")
    ] = None,
) -> None:
    """Train every combination of a grid, and report. Run it again to go on where it stopped.

    Example: pdegcnn sweep drive/cde6 data.root=DRIVE model.alpha=0.55,0.65,1 seed=0,1 out=runs/alpha
    """
    with resumable():
        from pdegcnn.common.forkserver import warm_up
        from pdegcnn.sweeps import grid

        chosen = grid.read_experiment(experiment)
        grid.apply_overrides(chosen, overrides or [])
        grid.apply_options(chosen, baseline, seconds, search or [])
        if slurm is None and not dry_run:
            warm_up()

        from pdegcnn.reports.budget import SweepBudget
        from pdegcnn.sweeps.launchers import choose_launcher
        from pdegcnn.sweeps.sweep import final_runs, plan, report_sweep, run_sweep

        planned = plan(chosen)
        if not dry_run:
            report_sweep(planned.out, run_sweep(planned, choose_launcher(planned.out, jobs, slurm)))
            return
        runs = final_runs(planned, SweepBudget.read(planned.out))
        for run in runs or planned.runs:
            print(f"{run.state if runs else 'not run':12}{run.point.label}")
        print(f"{len(planned.runs)} runs in {planned.out}{'' if runs else ', once their terms are settled'}")
