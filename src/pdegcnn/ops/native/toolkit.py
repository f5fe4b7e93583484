"""Finds a CUDA toolkit that fits torch, and the GPU architectures to build for."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from pdegcnn.common.resources import install_command
from pdegcnn.errors import RunError

Capability = tuple[int, int]

_FIRST_WHEEL = 13  # earlier releases on PyPI have no nvcc


class Toolkit(NamedTuple):
    home: Path
    release: str

    @property
    def nvcc(self) -> Path:
        return self.home / "bin" / "nvcc"


def find() -> Toolkit:
    """The first toolkit of torch's major version: CUDA_HOME's, pip's, or the system's."""
    wanted = str(torch.version.cuda)
    major, seen = wanted.split(".")[0], []
    for nvcc in _candidates(major):
        if release := re.search(r"release ((\d+)\.\d+)", _output(nvcc, "--version")):
            if release[2] == major:
                return Toolkit(_home(nvcc), release[1])
            seen.append(f"{nvcc} is from CUDA {release[1]}")
    problem = f"torch needs the nvcc of CUDA {major}, and {seen[0] if seen else 'there is no working nvcc'}."
    if int(major) < _FIRST_WHEEL:
        raise RunError(
            f"{problem} Install CUDA {wanted} and set CUDA_HOME, or install pdegcnn[cuda] with a torch for CUDA 13."
        )
    command = install_command(f"cuda-toolkit[nvcc,cccl]=={wanted}.*")
    raise RunError(f"{problem} The extra pdegcnn[cuda] brings it. Run: {command}")


def any_nvcc() -> Path:
    """For reading its reports, for which it need not fit torch."""
    major = str(torch.version.cuda or _FIRST_WHEEL).split(".")[0]
    for nvcc in _candidates(major):
        if "release" in _output(nvcc, "--version"):
            return nvcc
    raise RunError(f"there is no working nvcc. Run: {install_command('cuda-toolkit[nvcc,cccl,cudart]')}")


def architectures(toolkit: Toolkit) -> str:
    """For TORCH_CUDA_ARCH_LIST, else for the visible GPUs, else for every GPU that torch runs on.

    The newest also gets PTX, which the driver compiles for any GPU that is newer than nvcc.
    """
    known = _capabilities(_output(toolkit.nvcc, "--list-gpu-code"))
    chosen = os.environ.get("TORCH_CUDA_ARCH_LIST", "").replace("native", "").strip()
    if re.search(r"[A-Z][a-z]", chosen):
        raise RunError(f"TORCH_CUDA_ARCH_LIST must hold numbers, such as '8.0;9.0', not {chosen!r}.")
    if chosen:  # containers set it for all their toolkits, so it may reach beyond this one at either end
        targets = {min(capability, max(known)) for capability, _ in _parse(chosen)} & known
    else:
        known = known & _capabilities(_torch_architectures()) or known  # torch refuses those that it has not heard of
        targets = {max(fit) for gpu in _visible() if (fit := [c for c in known if c <= gpu])} if _visible() else known
    if not targets:
        raise RunError(f"nvcc {toolkit.release} cannot build for compute capability {chosen or _text(_visible())}.")
    # Machine code runs only within its major version.
    portable = {max(targets), *(max(c for c in targets if c <= gpu) for gpu in _stranded(targets))}
    return ";".join(_text({target}) + "+PTX" * (target in portable) for target in sorted(targets))


def serves(built: str) -> bool:
    """Whether a build for these architectures runs on every visible GPU."""
    return bool(_visible()) and all(
        any(capability <= gpu and (ptx or capability[0] == gpu[0]) for capability, ptx in _parse(built))
        for gpu in _visible()
    )


def _stranded(targets: set[Capability]) -> set[Capability]:
    return {gpu for gpu in _visible() if min(targets) <= gpu and not any(c[0] == gpu[0] and c <= gpu for c in targets)}


def _visible() -> set[Capability]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return {torch.cuda.get_device_capability(index) for index in range(count)}


def _torch_architectures() -> str:
    """As torch.cuda.get_arch_list, which is empty without a GPU."""
    return getattr(torch._C, "_cuda_getArchFlags", str)() or ""


def _capabilities(text: str) -> set[Capability]:
    return {divmod(int(number), 10) for number in re.findall(r"sm_(\d+)", text)}


def _parse(text: str) -> list[tuple[Capability, bool]]:
    return [((int(major), int(minor)), bool(ptx)) for major, minor, ptx in re.findall(r"(\d+)\.(\d)\w?(\+PTX)?", text)]


def _text(capabilities: set[Capability]) -> str:
    return ";".join(f"{major}.{minor}" for major, minor in sorted(capabilities))


def _candidates(major: str) -> Iterator[Path]:
    if chosen := os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH"):
        yield Path(chosen, "bin", "nvcc").absolute()
    for packages in filter(None, sys.path):
        yield Path(packages, "nvidia", f"cu{major}", "bin", "nvcc").absolute()
    yield Path(shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc")


def _home(nvcc: Path) -> Path:
    if (nvcc.parents[1] / "include" / "cuda_runtime.h").exists():
        return nvcc.parents[1]
    # What is on PATH may be a link, or a script that calls the real one.
    here = re.search(r"_HERE_=(.+)", _output(nvcc.resolve(), "--dryrun", "-E", "-x", "cu", os.devnull))
    return Path(here[1]).parent if here else nvcc.resolve().parents[1]


def _output(*command: str | Path) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError:
        return ""
    return done.stdout + done.stderr
