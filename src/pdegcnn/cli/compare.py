import time
from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides, Slurm, resumable


def compare(
    folder: Annotated[str, typer.Argument(help="A dataset, or an experiment that has its own.")],
    overrides: Overrides = None,
    minutes: Annotated[float, typer.Option(help="How long all of it should take.")] = 20,
    out: Annotated[Path | None, typer.Option(help="The folder for the runs and the report.")] = None,
    added: Annotated[
        list[str] | None,
        typer.Option("--with", help="Another layer, architecture, config or 'CONFIG key=value'."),
    ] = None,
    plugins: Annotated[
        list[str] | None, typer.Option("--plugin", help="A file or module whose layers and architectures take part.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many runs at a time: by default one for each GPU, or else core.")
    ] = None,
    slurm: Slurm = None,
) -> None:
    """Find out whether a PDE network or a G-CNN beats a CNN on your data, in equal time. Run it again to resume.

    Example: pdegcnn compare FOLDER --minutes 20 --with convection
    """
    began = time.monotonic()
    with resumable():
        from pdegcnn.common.forkserver import warm_up

        if slurm is None:
            warm_up()
        from pdegcnn.comparison.compare import run_comparison

        keys = [*(overrides or []), *([f"out={out}"] if out else [])]
        run_comparison(folder, keys, minutes, added or [], plugins or [], jobs, slurm, began)
