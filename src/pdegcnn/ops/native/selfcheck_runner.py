"""Runs the self-check once for each build and model of GPU.

It runs in a process of its own, because after one illegal address a process can never use the GPU again, not even for
the reference. That process runs `main`.
"""

import hashlib
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import torch

from pdegcnn.common.console import notice
from pdegcnn.common.files import write_text
from pdegcnn.errors import RunError
from pdegcnn.ops.native import loader, selfcheck

_WRONG, _NO_DEVICE = 3, 4  # exit statuses
_TIMEOUT = 600  # seconds
_PROGRAM = f"import sys, {__name__} as runner; sys.exit(runner.main(*sys.argv[1:]))"


def verify_once(library: Path, device: torch.device, retry: bool = False) -> None:
    """Raises a RunError if the kernels are wrong on this GPU. The result is cached until `retry`."""
    gpu = torch.cuda.get_device_name(device)
    model = hashlib.sha256(gpu.encode()).hexdigest()[:12]
    passed, failed = library.with_name(f"verified-{model}"), library.with_name(f"refuted-{model}")
    if passed.exists() and not retry:
        return
    with loader.folder_lock(library.parent, "check the kernels"):
        if passed.exists() and not retry:
            return
        if failed.exists() and not retry:
            raise RunError(failed.read_text())
        notice(f"pdegcnn: checking the kernels on the {gpu}. This happens once.")
        problem = _find_problem(library, device)
        with suppress(OSError):  # a cache that cannot be written only means checking again
            (passed if problem else failed).unlink(missing_ok=True)
            write_text(failed if problem else passed, problem or gpu)
    if problem:
        raise RunError(problem)


def _find_problem(library: Path, device: torch.device) -> str | None:
    """Runs the self-check in a new process, and returns what is wrong with the kernels, or None.

    A failure that says nothing about the kernels is raised instead, and so is not cached.
    """
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    command = [sys.executable, "-c", _PROGRAM, str(library), str(device)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_TIMEOUT
        )
    except subprocess.TimeoutExpired:
        return f"the self-check of the kernels did not end. {loader.RETRY}"
    if done.returncode == _NO_DEVICE:  # a GPU in exclusive mode serves only this process
        _verify_here(device)
    elif done.returncode == _WRONG:
        return f"{done.stdout.strip()} {loader.RETRY}"
    elif -done.returncode in (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS):
        return f"the self-check of the kernels crashed with {signal.Signals(-done.returncode).name}. {loader.RETRY}"
    elif done.returncode:
        raise RunError(f"the self-check of the kernels could not run. {''.join(done.stderr.splitlines()[-1:])}")
    return None


def _verify_here(device: torch.device) -> None:
    try:
        selfcheck.verify(device)
    except torch.OutOfMemoryError:
        raise RunError("the GPU has no memory left for the self-check of the kernels.") from None


def main(library: str, device: str) -> int:
    """Runs the self-check of that library on that device, and returns the exit status."""
    torch.ops.load_library(library)
    try:
        torch.zeros(1, device=device)
    except RuntimeError:
        return _NO_DEVICE
    try:
        selfcheck.verify(torch.device(device))
    except RunError as error:
        print(error)
        return _WRONG
    return 0
