"""What to compile for this machine, and with what."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import torch

from pdegcnn._resources import SOURCES
from pdegcnn.errors import RunError
from pdegcnn.ops.native.loader import Extension

# Named sets and never -march=native, so that the flags, which are part of the cache key, say what the code needs.
INSTRUCTION_SETS = {
    "AVX512": ("-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512dq", "-mavx2", "-mfma"),
    "AVX2": ("-mavx2", "-mfma"),
}


def cpu() -> Extension:
    compiler = _host_compiler()
    capability = torch.backends.cpu.get_cpu_capability()
    baseline = "NEON" if os.uname().machine in ("arm64", "aarch64") else "baseline vectors"
    extra = shlex.split(os.environ.get("PDEGCNN_CXXFLAGS", ""))
    return Extension(
        device="cpu",
        target=capability if capability in INSTRUCTION_SETS else baseline,
        compiler=compiler,
        folder=SOURCES / "ops_cpu",
        flags=(
            "-O3",
            "-ffp-contract=fast",
            "-fno-trapping-math",
            "-Wno-psabi",
            *INSTRUCTION_SETS.get(capability, ()),
            *extra,
        ),
    )


def cuda() -> Extension:
    if torch.version.cuda is None:
        raise RunError(f"torch {torch.__version__} was not built for CUDA.")
    host = _host_compiler()
    architectures = _architectures()
    home, release = _toolkit()
    if release.split(".")[0] != torch.version.cuda.split(".")[0]:
        raise RunError(
            f"nvcc is from CUDA {release}, but torch was built for CUDA {torch.version.cuda}. "
            "Point CUDA_HOME at a toolkit of torch's major version."
        )
    return Extension(
        device="cuda",
        target=f"compute capability {architectures}",
        compiler=f"nvcc {release} and {host}",
        folder=SOURCES / "ops_cuda",
        flags=("-O3",),
        environment={"TORCH_CUDA_ARCH_LIST": architectures, "CUDA_HOME": str(home)},
    )


def _architectures() -> str:
    if chosen := os.environ.get("TORCH_CUDA_ARCH_LIST", "").replace("native", "").strip():
        return chosen
    visible = {torch.cuda.get_device_capability(index) for index in range(torch.cuda.device_count())}
    if not visible:
        raise RunError("no GPU is visible. Set TORCH_CUDA_ARCH_LIST to build without one.")
    return ";".join(f"{major}.{minor}" for major, minor in sorted(visible))


def _toolkit() -> tuple[Path, str]:
    """The toolkit's folder and its release."""
    chosen = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    nvcc = Path(chosen, "bin", "nvcc") if chosen else Path(shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc")
    release = re.search(r"release (\d+\.\d+)", _version([str(nvcc)]))
    if not release:
        raise RunError(f"there is no working nvcc at {nvcc}. Install CUDA {torch.version.cuda} and set CUDA_HOME.")
    home = nvcc.resolve().parents[1]
    if not (home / "include" / "cuda_runtime.h").exists():  # what is on PATH may be a script that calls the real one
        plan = subprocess.run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull], capture_output=True, text=True).stderr
        if here := re.search(r"_HERE_=(.+)", plan):
            home = Path(here[1]).parent
    return home, release[1]


def _host_compiler() -> str:
    if sys.platform == "win32":
        raise RunError("the kernels need GCC or Clang on Linux or macOS. On Windows, use WSL.")
    command = os.environ.get("CXX", "c++")
    if not (version := _version(shlex.split(command))):
        raise RunError(f"the C++ compiler '{command}' was not found or does not run. Install g++ or clang, or set CXX.")
    return version.splitlines()[0]


def _version(command: list[str]) -> str:
    try:
        done = subprocess.run([*command, "--version"], capture_output=True, text=True, errors="replace", check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return done.stdout.strip()
