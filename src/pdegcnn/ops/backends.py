"""Decides, once for each kind of device, whether the native kernels or the reference run on it."""

import os
import threading
import warnings
from dataclasses import dataclass

import torch

from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.ops.native import library, loader, shortcuts, toolchains  # noqa: F401 (the kernels need their operators)

_MODES = ("auto", "native", "reference")


@dataclass(frozen=True)
class Status:
    backend: str  # "cpu", "cuda" or "reference"
    reason: str


_statuses: dict[str, Status] = {}
_loading = threading.Lock()


def backend(device: torch.device | str = "cpu") -> str:
    """What runs on `device`: "cpu", "cuda" or "reference". The first call compiles the kernels if need be.

    The environment variable PDEGCNN_BACKEND is `auto`, `native` (fail rather than fall back) or `reference`.
    """
    return status(device).backend


def status(device: torch.device | str) -> Status:
    mode, kind = os.environ.get("PDEGCNN_BACKEND") or "auto", torch.device(device).type
    if mode not in _MODES:
        raise InputError(f"PDEGCNN_BACKEND is {mode!r}. It must be one of: {', '.join(_MODES)}.")
    if mode == "reference":
        return Status("reference", "PDEGCNN_BACKEND=reference")
    with _loading:
        first = kind not in _statuses
        if first:
            _statuses[kind] = _load(torch.device(device))
    found = _statuses[kind]
    if found.backend == "reference" and kind != "meta":
        if mode == "native":
            raise RunError(f"PDEGCNN_BACKEND=native, but the {kind} kernels cannot be used: {found.reason}")
        if first:
            message = f"pdegcnn uses its much slower reference backend on {kind}: {found.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    return found


def _load(device: torch.device) -> Status:
    if device.type not in ("cpu", "cuda"):
        return Status("reference", f"there are no native kernels for {device.type}.")
    try:
        extension = toolchains.cpu() if device.type == "cpu" else toolchains.cuda()
        path = loader.load(extension)
        if device.type == "cuda":
            from pdegcnn.ops.native.selfcheck import verify_once

            verify_once(path, device)
    except (RunError, OSError) as error:
        return Status("reference", summarize(error))
    return Status(device.type, f"{extension.target}, built by {extension.compiler}, at {path}")
