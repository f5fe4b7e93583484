"""Decides, once for each type of device, whether it runs the native kernels or the pure-torch reference."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.ops.native import (  # noqa: F401 (importing the first two defines their operators)
    cpu_operators,
    cuda_operators,
    loader,
    selfcheck_runner,
    toolchains,
)

_MODES = ("auto", "native", "reference")


@dataclass(frozen=True)
class Status:
    backend: str  # "cpu", "cuda" or "reference"
    reason: str


_statuses: dict[str, Status] = {}
_builds: dict[str, loader.Build] = {}
_loading = threading.Lock()
_assumed: str | None = None


def backend(device: torch.device | str = "cpu") -> str:
    """Returns what runs on `device`: "cpu", "cuda" or "reference". The first call compiles the kernels if need be.

    The environment variable PDEGCNN_BACKEND is `auto`, `native` (fail rather than fall back) or `reference`.
    """
    return status(device).backend


def fallback_reason(device: torch.device | str) -> str | None:
    """Returns why `device` runs the slow reference backend, or None if it runs the native kernels."""
    found = status(device)
    return found.reason if found.backend == "reference" else None


def backend_for(u: torch.Tensor) -> str:
    """Returns the backend for the tensor u, which is "portable" while a graph is traced for export.

    A portable graph holds torch's own operators and `evolve`, and no other of ours.
    """
    if _assumed:
        return _assumed
    if torch.compiler.is_compiling():
        from pdegcnn.ops.traced import constant_backend  # imported late, since it imports the compiler

        return constant_backend(backend, u.device)
    chosen = backend(u.device)
    return "portable" if torch.jit.is_tracing() and chosen != "reference" else chosen


@contextmanager
def assuming(name: str) -> Iterator[None]:
    """Chooses operators as that backend would, for tensors without data: to export a network or count its launches."""
    global _assumed
    before, _assumed = _assumed, name
    try:
        yield
    finally:
        _assumed = before


def status(device: torch.device | str) -> Status:
    """Returns the backend of `device` with the reason for it. The first call loads the kernels, or warns."""
    mode = os.environ.get("PDEGCNN_BACKEND") or "auto"
    kind = (device if isinstance(device, torch.device) else torch.device(device)).type
    if mode not in _MODES:
        raise InputError(f"PDEGCNN_BACKEND is {mode!r}. It must be one of: {', '.join(_MODES)}.")
    if mode == "reference":
        return Status("reference", "PDEGCNN_BACKEND=reference")
    with _loading:
        first = kind not in _statuses
        if first:
            _statuses[kind] = _first_status(torch.device(device))
    found = _statuses[kind]
    if found.backend == "reference" and kind != "meta":
        if mode == "native":
            raise RunError(f"PDEGCNN_BACKEND=native, but the {kind} kernels cannot be used: {found.reason}")
        if first:
            message = f"pdegcnn uses its much slower reference backend on {kind}: {found.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    return found


def load(device: torch.device | str, retry: bool = False) -> loader.Build:
    """Builds, checks and loads the native kernels, as far as needed. With `retry`, an earlier failure is ignored."""
    kind = torch.device(device).type
    if kind not in _builds:  # a second library for the same operators would abort the process
        _builds[kind] = loader.load(toolchains.cpu() if kind == "cpu" else toolchains.cuda(), retry)
    if kind == "cuda" and torch.cuda.is_available():
        selfcheck_runner.verify_once(_builds[kind].library, torch.device(device), retry)
    return _builds[kind]


def _first_status(device: torch.device) -> Status:
    if device.type not in ("cpu", "cuda"):
        return Status("reference", f"there are no native kernels for {device.type}.")
    try:
        return Status(device.type, str(load(device)))
    except (RunError, OSError) as error:
        return Status("reference", summarize(error))
