import os
import warnings
from typing import Annotated

import typer

from pdegcnn.errors import RunError, summarize

_BUILD_HELP = "Build ahead of time, for CUDA too if there is no GPU here, try again what failed, and fail if that does."


def doctor(build: Annotated[bool, typer.Option("--build", help=_BUILD_HELP)] = False) -> None:
    """Say which kernels are in use, and why. This compiles them if need be."""
    import torch

    from pdegcnn.common import machine
    from pdegcnn.common.plugins import load_installed
    from pdegcnn.common.resources import cache_folder
    from pdegcnn.layers.registry import all_layers
    from pdegcnn.ops import backends

    def show(topic: str, text: object) -> None:
        print(f"{topic:10}{text}", flush=True)

    def kernels(device: str) -> str:
        if device == "cuda" and not torch.cuda.is_available():
            absent = "no GPU is visible." if torch.version.cuda else "this torch is not a CUDA build."
            absent = machine.gpu_problem() or absent
            if not (build and torch.version.cuda):
                return absent
            return f"{absent} Built ahead, to be checked at first use: {backends.load(device, retry=True)}"
        if build:
            return f"native kernels: {backends.load(device, retry=True)}"
        found = backends.status(device)
        return f"{'native' if found.backend == device else found.backend} kernels: {found.reason}"

    show("versions", ", ".join(f"{name} {version}" for name, version in machine.versions().items()))
    show("machine", machine.describe(machine.hardware(torch.device("cpu"))))
    show("cache", cache_folder())
    show("mode", f"PDEGCNN_BACKEND={os.environ.get('PDEGCNN_BACKEND') or 'auto'}")
    refused = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would only repeat what is shown
        for device in ("cpu", "cuda"):
            try:
                show(device, kernels(device))
            except (RunError, OSError) as error:
                show(device, f"no kernels: {summarize(error)}")
                refused = True
        show("layers", ", ".join(all_layers()))
    for problem in load_installed().values():
        show("plugin", problem)
    if refused:
        raise SystemExit(1)
