from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Overrides, Plugins, Scale
from pdegcnn.cli.evaluate import Split, keys_and_plugins
from pdegcnn.errors import InputError


def robustness(
    source: Annotated[str, typer.Argument(help="A run or its weights, a sweep's folder, or a quoted pattern of runs.")],
    overrides: Overrides = None,
    under: Annotated[
        list[str] | None,
        typer.Option(
            help="noise, blur, jpeg or rotation, perhaps with levels: blur=1,2. By default all.", show_default=False
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the results; by default the source's.")] = None,
    split: Split = None,
    scale: Scale = "auto",
    plugins: Plugins = None,
) -> None:
    """Score runs under growing noise, blur, JPEG and rotation, and plot the scores."""
    from pdegcnn.inference.robustness import measure
    from pdegcnn.reports.robustness import summary, write_robustness

    if out is None:
        folder = Path(source).expanduser()
        out = folder if folder.is_dir() else Path()
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder.")
    changes, files = keys_and_plugins(overrides, plugins)
    if rows := measure(source, under or [], {"trainer.enable_progress_bar": False} | changes, split, scale, files):
        print(summary(rows), *write_robustness(rows, out), sep="\n")
