from functools import partial
from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides, resumable
from pdegcnn.common.console import notice
from pdegcnn.errors import RunError


def sweep(
    experiment: Annotated[
        str, typer.Argument(help="A shipped experiment, an experiment file, or configs with commas between.")
    ],
    overrides: Overrides = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many runs at a time: by default 1 here, all on SLURM.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and list the runs, and stop.")] = False,
    slurm: Annotated[
        str | None,
        typer.Option(help="Submit to SLURM with these options, such as 'partition=gpu gpus_per_node=1', or ''."),
    ] = None,
) -> None:
    """Train every combination of a grid, and report. Run it again to go on where it stopped.

    Example: pdegcnn sweep drive/cde6 data.root=DRIVE model.alpha=0.55,0.65,1 seed=0,1 out=runs/alpha
    """
    with resumable():
        from pdegcnn.config.loading import parse_overrides
        from pdegcnn.reports.records import read_results
        from pdegcnn.reports.write import write_report
        from pdegcnn.sweeps import grid
        from pdegcnn.sweeps.local import launch_locally
        from pdegcnn.sweeps.slurm import launch_on_cluster, make_executor
        from pdegcnn.sweeps.sweep import Launcher, execute, log_comparison, plan

        chosen = grid.read_experiment(experiment)
        grid.apply_overrides(chosen, overrides or [])
        out, runs = plan(chosen)
        if dry_run:
            print(*(f"{run.state:12}{run.point.label}" for run in runs), f"{len(runs)} runs in {out}", sep="\n")
            return

        launch: Launcher = partial(launch_locally, slots=jobs or 1)
        if slurm is not None:
            options = ({"array_parallelism": jobs} if jobs else {}) | parse_overrides(slurm.split())
            launch = partial(launch_on_cluster, executor=make_executor(out, options))
        execute(chosen.name, out, runs, launch)

        if any(run.state == "finished" for run in runs):
            results = read_results(out)
            write_report(results, out)
            log_comparison(results, out, runs[0].point.config)
        if failed := [run for run in runs if run.error]:
            notice("\n".join(["", *(f"{run.point.label}: {run.error}" for run in failed)]))
            raise RunError(f"{len(failed)} of {len(runs)} runs failed.")
