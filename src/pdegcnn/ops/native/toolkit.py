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
_PARTS = "nvcc,cccl,nvvm,crt"  # naming the last two keeps them at nvcc's own release
_OLDEST_IN_CUDA_13 = (7, 5)


class Toolkit(NamedTuple):
    home: Path
    release: str

    @property
    def nvcc(self) -> Path:
        return self.home / "bin" / "nvcc"


def find() -> Toolkit:
    """Returns the first toolkit of torch's major CUDA version: CUDA_HOME's, pip's, or the system's."""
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
    command = install_command(f"cuda-toolkit[{_PARTS}]=={wanted}.*")
    raise RunError(f"{problem} The extra pdegcnn[cuda] brings it. Run: {command}")


def any_nvcc() -> Path:
    """Returns any working nvcc. It need not fit torch, since only its reports are read."""
    major = str(torch.version.cuda or _FIRST_WHEEL).split(".")[0]
    for nvcc in _candidates(major):
        if "release" in _output(nvcc, "--version"):
            return nvcc
    command = install_command(f"cuda-toolkit[{_PARTS},cudart]")
    raise RunError(f"there is no working nvcc. Run: {command}")


def architectures(toolkit: Toolkit) -> str:
    """Returns the compute capabilities to build for, in the format of TORCH_CUDA_ARCH_LIST.

    They are those of that variable, else of the visible GPUs, else of every GPU that torch runs on. The newest also
    gets PTX, which the driver compiles for any GPU that is newer than nvcc.
    """
    known = _capabilities(_output(toolkit.nvcc, "--list-gpu-code"))
    chosen = os.environ.get("TORCH_CUDA_ARCH_LIST", "").replace("native", "").strip()
    if re.search(r"[A-Z][a-z]", chosen):
        raise RunError(f"TORCH_CUDA_ARCH_LIST must hold numbers, such as '8.0;9.0', not {chosen!r}.")
    if chosen:  # containers set it for all their toolkits, so it may reach beyond this one at either end
        wanted = {capability for capability, _ in _parse(chosen)}
        targets = {min(capability, max(known)) for capability in wanted} & known
    else:
        known = known & _capabilities(_torch_architectures()) or known  # torch refuses those that it has not heard of
        wanted = _visible() or known
        targets = {_newest_for(gpu, known) for gpu in wanted if any(capability <= gpu for capability in known)}
    if not targets:
        raise RunError(_why_not_built(toolkit, wanted, chosen or _text(wanted)))
    # Machine code runs only within its major version.
    with_ptx = {max(targets), *(_newest_for(gpu, targets) for gpu in _without_machine_code(targets))}
    return ";".join(_text({target}) + ("+PTX" if target in with_ptx else "") for target in sorted(targets))


def _newest_for(gpu: Capability, capabilities: set[Capability]) -> Capability:
    return max(capability for capability in capabilities if capability <= gpu)


def _why_not_built(toolkit: Toolkit, wanted: set[Capability], described: str) -> str:
    message = f"nvcc {toolkit.release} cannot build for compute capability {described}."
    if int(toolkit.release.split(".")[0]) >= 13 and any(gpu < _OLDEST_IN_CUDA_13 for gpu in wanted):
        message += (
            " CUDA 13 leaves out every card below 7.5: Volta (V100, Titan V), Pascal (P100, GTX 10 series) and Maxwell."
            " For those, install a torch for CUDA 12 that supports them, and a CUDA 12 toolkit as CUDA_HOME."
        )
    return message


def serves(built: str) -> bool:
    """Returns whether a build for these architectures runs on every visible GPU."""
    return bool(_visible()) and all(
        any(capability <= gpu and (ptx or capability[0] == gpu[0]) for capability, ptx in _parse(built))
        for gpu in _visible()
    )


def _without_machine_code(targets: set[Capability]) -> set[Capability]:
    """Returns the visible GPUs that are newer than some target, but have none of their own major version."""
    return {gpu for gpu in _visible() if min(targets) <= gpu and not any(c[0] == gpu[0] and c <= gpu for c in targets)}


def _visible() -> set[Capability]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return {torch.cuda.get_device_capability(index) for index in range(count)}


def _torch_architectures() -> str:
    """Returns the architectures that torch was built for. torch.cuda.get_arch_list is empty without a GPU."""
    return getattr(torch._C, "_cuda_getArchFlags", str)() or ""


def _capabilities(text: str) -> set[Capability]:
    return {divmod(int(number), 10) for number in re.findall(r"sm_(\d+)", text)}


def _parse(text: str) -> list[tuple[Capability, bool]]:
    """Returns each compute capability in a list such as "8.0;9.0+PTX", with whether it has PTX."""
    return [((int(major), int(minor)), bool(ptx)) for major, minor, ptx in re.findall(r"(\d+)\.(\d)\w?(\+PTX)?", text)]


def _text(capabilities: set[Capability]) -> str:
    return ";".join(f"{major}.{minor}" for major, minor in sorted(capabilities))


def _candidates(major: str) -> Iterator[Path]:
    chosen = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if chosen:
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
