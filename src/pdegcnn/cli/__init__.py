"""The `pdegcnn` command. Each command imports torch only when it runs, so that --help answers at once."""

import io
import os
import sys
import warnings
from typing import Any

import typer

from pdegcnn import __version__
from pdegcnn.cli import (
    bench,
    compare,
    data,
    demo,
    doctor,
    evaluate,
    export,
    inspection,
    listing,
    new,
    predict,
    report,
    robustness,
    sweep,
    train,
)
from pdegcnn.common.console import notice
from pdegcnn.errors import InputError, RunError, is_out_of_memory, summarize

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_AGENT_FLAGS = {"ignore_unknown_options": True}  # --key=value is an override

app.command()(demo.demo)
app.command()(new.new)
app.command()(compare.compare)
app.command()(data.data)
app.command(context_settings=_AGENT_FLAGS)(train.train)
app.command()(sweep.sweep)
app.command()(report.report)
app.command()(evaluate.evaluate)
app.command()(robustness.robustness)
app.command()(predict.predict)
app.command()(export.export)
app.command()(inspection.inspect)
app.command()(bench.bench)
app.command()(doctor.doctor)
app.command("list")(listing.list_all)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pdegcnn {__version__}")
        raise typer.Exit


@app.callback()
def _root(version: bool = typer.Option(False, "--version", help="Print the version.", callback=_print_version)) -> None:
    """PDE-based group equivariant CNNs. Start with `pdegcnn demo`."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    notice(f"Warning: {message}")


def main() -> None:
    """Exit with 2 for bad input, 1 for work that failed, and 128 + the signal when stopped."""
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for α and ± in a locale that lacks them
    try:
        app(prog_name="pdegcnn")
    except Exception as error:
        expected = isinstance(error, InputError | RunError | OSError) or is_out_of_memory(error)
        if not expected or os.environ.get("PDEGCNN_DEBUG"):
            raise
        notice(f"Error: {summarize(error)}")
        sys.exit(2 if isinstance(error, InputError) else 1)
