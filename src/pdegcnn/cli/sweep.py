from typing import Annotated

import typer

from pdegcnn.cli.common import Baseline, Overrides, Slurm, resumable


def sweep(
    experiment: Annotated[str, typer.Argument(help="An experiment's name or file, or configs with commas between.")],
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
    """Train every combination of a grid, and report. Run it again to resume.

    Example: pdegcnn sweep drive/cde6 data.root=DRIVE model.alpha=0.55,0.65,1 seed=0,1 out=runs/alpha
    """
    with resumable():
        from pdegcnn.common.forkserver import warm_up
        from pdegcnn.sweeps.api import run_experiment
        from pdegcnn.sweeps.grid import apply_options, apply_overrides, read_experiment

        chosen = read_experiment(experiment)
        apply_overrides(chosen, overrides or [])
        apply_options(chosen, baseline=baseline, seconds=seconds, search=search)
        if slurm is None and not dry_run:
            warm_up()
        run_experiment(chosen, jobs, slurm, dry_run)
