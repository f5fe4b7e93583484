"""Describes the hardware and software that a result was measured on."""

import ctypes
import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from pdegcnn.common.version import __version__
from pdegcnn.errors import InputError, summarize

_NO_GPU = (34, 100)  # cuInit's answers from a stub library, and with no device or only hidden ones


def cores() -> int:
    """Return how many CPU cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def hardware(device: torch.device) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "cpu": named[1] if named else platform.processor() or platform.machine(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
    }


def describe(hardware: dict[str, Any]) -> str:
    """Return the GPU's name, or else the CPU's with its vector instructions and the number of threads."""
    threads = "1 thread" if hardware["threads"] == 1 else f"{hardware['threads']} threads"
    return hardware["gpu"] or f"{hardware['cpu']}, {hardware['vectors']}, {threads}"


def versions(*modules: str) -> dict[str, str]:
    """Return the versions of Python, of our main dependencies, and of the packages that provide `modules`."""
    packages = {name: version(name) for name in ("lightning", "torchmetrics")}
    for name in {module.partition(".")[0].replace("_", "-") for module in modules} - {"torch", "pdegcnn", "builtins"}:
        with suppress(PackageNotFoundError, ValueError):  # a file of the user's
            packages[name] = version(name)
    return {
        "pdegcnn": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        **packages,
    }


def pick_device(name: str) -> torch.device:
    """Return the device of this name, after checking that it works. "auto" is a CUDA GPU, or else the CPU."""
    try:
        best = "cuda" if name == "auto" and torch.cuda.is_available() else "cpu"
        return torch.empty(0, device=best if name == "auto" else name).device
    except Exception as error:  # torch has a type for each way that a device can be missing
        raise InputError(f"--device {name} cannot be used. {summarize(error)[:200]}") from None


def gpu_problem() -> str | None:
    """Return why torch cannot use this machine's NVIDIA GPU, or None if it can or there is none."""
    if torch.cuda.is_available():
        return None
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    status, newest, wanted = driver.cuInit(0), ctypes.c_int(), torch.version.cuda
    if status in _NO_GPU:
        return None
    driver.cuDriverGetVersion(ctypes.byref(newest))
    major, minor = newest.value // 1000, newest.value % 1000 // 10
    if wanted is None:
        cause = f"torch {torch.__version__} was not built for CUDA. Install one that is"
    elif 0 < major < int(wanted.split(".")[0]):
        cause = (
            f"its driver runs CUDA {major}.{minor} at most, and torch was built for CUDA {wanted}. "
            f"Update the driver, or install a torch for CUDA {major}"
        )
    else:
        cause = f"CUDA does not start{f' (error {status})' if status else ''}. See whether nvidia-smi works"
    return f"The GPU is not used: {cause}."
