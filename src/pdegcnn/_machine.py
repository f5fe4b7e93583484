"""The hardware and software that a figure was measured on."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from pdegcnn._version import __version__


def cores() -> int:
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
    return (
        hardware["gpu"]
        or f"{hardware['cpu']}, {hardware['vectors']}, {hardware['threads']} thread{'s' * (hardware['threads'] > 1)}"
    )


def versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("lightning", "torchmetrics")}
    return {
        "pdegcnn": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        **packages,
    }
