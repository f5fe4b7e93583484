from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Baseline
from pdegcnn.errors import RunError


def report(
    folder: Annotated[Path, typer.Argument(help="A folder with finished runs anywhere below it.")],
    out: Annotated[Path | None, typer.Option(help="Where to write the report, if not in that folder.")] = None,
    planned: Annotated[
        bool, typer.Option("--planned", help="Also list what the shipped experiments hold that has not been run.")
    ] = False,
    baseline: Baseline = None,
    x: Annotated[
        list[str] | None,
        typer.Option("--x", help="Also plot against this config key. Give it twice for a heat map.", metavar="KEY"),
    ] = None,
    y: Annotated[
        str | None, typer.Option("--y", help="The metric of that plot; by default the headline.", metavar="SCORE")
    ] = None,
) -> None:
    """Print the tables for finished runs, and write them as Markdown, CSV, LaTeX and HTML, with figures."""
    from pdegcnn.reports.report import make_report
    from pdegcnn.reports.results import read_results
    from pdegcnn.reports.write import write_report
    from pdegcnn.sweeps.planned import not_run

    results = read_results(folder, baseline)
    if planned:
        results.remarks += not_run(results)
    write_report(make_report(results, x or (), y), out or folder)
    if results.unreadable:
        raise RunError(f"{len(results.unreadable)} of the records could not be read.")
