from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pdegcnn.cli.common import Device
from pdegcnn.common.files import write_text
from pdegcnn.errors import InputError, RunError, suggest


class Suite(StrEnum):
    checks = "checks"
    launches = "launches"
    occupancy = "occupancy"
    operators = "operators"
    unet = "unet"
    parts = "parts"
    layers = "layers"
    networks = "networks"
    scaling = "scaling"


def bench(
    suites: Annotated[list[Suite] | None, typer.Argument(help="What to measure; by default, everything.")] = None,
    network: Annotated[
        list[str] | None, typer.Option(help="A config, such as volume/cde6; by default, the paper's nine.")
    ] = None,
    weights: Annotated[list[str] | None, typer.Option(help="NETWORK=SOURCE, to time it with trained weights.")] = None,
    image: Annotated[Path | None, typer.Option(help="A photograph to use in place of synthetic vessels.")] = None,
    digits: Annotated[
        Path | None, typer.Option(help="A folder with MNIST, to use in place of synthetic strokes.")
    ] = None,
    device: Device = "auto",
    repeats: Annotated[int, typer.Option(min=1, help="The rounds that each median is taken over.")] = 7,
    reference: Annotated[bool, typer.Option(help="Also time the reference backend, which is slow.")] = True,
    memory: Annotated[bool, typer.Option(help="Also measure peak memory, in a new process each.")] = True,
    out: Annotated[Path | None, typer.Option(help="A Markdown file for the tables.")] = None,
) -> None:
    """Check, count and time operators, layers and networks. Run it on an otherwise idle machine."""
    from pdegcnn import ops
    from pdegcnn.bench.checks import FAILED
    from pdegcnn.bench.suites import NETWORKS, Bench
    from pdegcnn.bench.timing import precision
    from pdegcnn.bench.workloads import Workloads
    from pdegcnn.common import machine
    from pdegcnn.reports.formats import print_tables, to_markdown
    from pdegcnn.reports.paper import PAPER

    trained = {name: source or name for name, _, source in (entry.partition("=") for entry in weights or [])}
    for name in (*(network or []), *trained):
        if name not in NETWORKS:
            raise InputError(f"'{name}' is not one of the networks that bench times. {suggest(name, NETWORKS)}")
    workloads = Workloads(machine.pick_device(device), image, digits, trained)
    runner = Bench(workloads, repeats, network or list(PAPER), reference, memory)
    heading = (
        f"pdegcnn {machine.versions()['pdegcnn']}; {machine.describe(machine.hardware(workloads.device))}; "
        f"torch {machine.versions()['torch']}; "
        f"{ops.backend(workloads.device)} backend; {precision(workloads.device)}; medians of {repeats}; "
        f"{image.name if image else 'synthetic vessels'} and {'MNIST' if digits else 'synthetic strokes'}."
    )
    print(heading, flush=True)
    tables = []
    for suite in suites or Suite:
        measured = [table.without_empty_columns() for table in getattr(runner, suite)()]
        print_tables(measured)
        tables += measured
        if out:  # after each, so that a crash on a new GPU leaves the report so far
            write_text(out, "\n".join([heading + "\n", *map(to_markdown, tables)]))
    if any(str(row[-1]).startswith(FAILED) for table in tables for row in table.rows):
        raise RunError("A check failed. Please send us this report.")
