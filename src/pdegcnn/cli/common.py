"""Arguments and behaviour that several commands share."""

import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from pdegcnn._console import notice
from pdegcnn.errors import InputError, summarize

Source = Annotated[str, typer.Argument(help="A run folder, a weights file, or the name of bundled weights.")]
Overrides = Annotated[list[str] | None, typer.Argument(help="Config keys to change, as key=value.", show_default=False)]
Plugins = Annotated[list[Path] | None, typer.Option("--plugin", help="A Python file that registers a layer.")]
Device = Annotated[str, typer.Option(help="cpu, cuda, cuda:1 and so on. 'auto' takes a GPU if there is one.")]
Scale = Annotated[
    str,
    typer.Option(
        help="Resize images for the network: 'fov' to match the field of view that it was trained on, a factor, or "
        "'off'. 'auto' is 'fov' for weights trained on DRIVE and 'off' for others."
    ),
]


def pick_device(name: str) -> Any:
    import torch

    try:
        return torch.empty(
            0, device=("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
        ).device
    except Exception as error:  # torch has a type for each way that a device can be missing
        raise InputError(f"--device {name} cannot be used. {summarize(error)[:200]}") from None


def format_scores(scores: Mapping[str, float]) -> str:
    return "  ".join(f"{name} {value:.4f}" for name, value in scores.items())


@contextmanager
def resumable() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into a message and the usual exit status, which Lightning would report as 1 and 0."""
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:  # a second signal must not cut the clean-up short
            raise KeyboardInterrupt

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except BaseException:
        if not received:
            raise
        notice("\nStopped. The same command resumes from the last whole epoch.")
        sys.exit(128 + received[0])
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
