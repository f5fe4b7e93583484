"""Arguments and behaviour that several commands share."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from pdegcnn.common.console import notice

Source = Annotated[str, typer.Argument(help="A run folder, a weights file, or the name of bundled weights.")]
Overrides = Annotated[list[str] | None, typer.Argument(help="Config keys to change, as key=value.", show_default=False)]
Plugins = Annotated[
    list[str] | None,
    typer.Option("--plugin", help="A Python file, a package's folder or a module's name."),
]
Device = Annotated[str, typer.Option(help="cpu, cuda, cuda:1 and so on. 'auto' takes a GPU if there is one.")]
Scale = Annotated[
    str,
    typer.Option(
        help="Resize images for the network: 'fov' to match the field of view that it was trained on, a factor, or "
        "'off'. 'auto' is 'fov' for weights trained on DRIVE and 'off' for others."
    ),
]
Slurm = Annotated[
    str | None, typer.Option(help="Submit to SLURM with these options, such as 'partition=gpu gpus_per_node=1', or ''.")
]
Baseline = Annotated[
    str | None, typer.Option(help="The row to set the others against, by its name or part of its label.")
]
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


def format_scores(scores: Mapping[str, float]) -> str:
    return "  ".join(f"{name} {value:.4f}" for name, value in scores.items())


@contextmanager
def resumable() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into a message and the usual exit status. In a SLURM job, SIGUSR1 also requeues it."""
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:  # a second signal must not cut the clean-up short
            raise KeyboardInterrupt

    previous = {number: signal.signal(number, stop) for number in _STOPS}
    try:
        yield
    except BaseException:
        if not received:
            raise
        notice("\nStopped. The same command resumes from the last whole epoch.")
        if signal.Signals(received[0]).name == "SIGUSR1":
            _requeue()
        sys.exit(128 + received[0])
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _requeue() -> None:
    """`sbatch --signal=USR1@90` warns of the time limit, and Lightning's users expect the job to be queued again."""
    job = os.environ.get("SLURM_JOB_ID")
    if job and os.environ.get("SLURM_PROCID", "0") == os.environ.get("LOCAL_RANK", "0") == "0":
        notice(f"Requeueing job {job}.")
        subprocess.run(["scontrol", "requeue", job], check=False)
