"""What to compile for this machine, and with what."""

import os
import shlex
import shutil
import subprocess
import sys

import torch

from pdegcnn.common.resources import SOURCES
from pdegcnn.errors import RunError
from pdegcnn.ops.native import toolkit
from pdegcnn.ops.native.compiling import Toolchain
from pdegcnn.ops.native.loader import Extension

# Named sets and never -march=native, so that a build's target says what the code needs. The widest is first.
INSTRUCTION_SETS = {
    "AVX512": ("-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512dq", "-mavx2", "-mfma"),
    "AVX2": ("-mavx2", "-mfma"),
}


def cpu() -> Extension:
    _check_system()
    capability = torch.backends.cpu.get_cpu_capability()
    targets = [*INSTRUCTION_SETS, "NEON" if os.uname().machine in ("arm64", "aarch64") else "baseline vectors"]
    runnable = targets[targets.index(capability) if capability in targets else -1 :]
    extra = shlex.split(os.environ.get("PDEGCNN_CXXFLAGS", ""))
    return Extension(
        device="cpu",
        folder=SOURCES / "ops_cpu",
        flags=("-O3", "-ffp-contract=fast", "-fno-trapping-math", "-Wno-psabi", *extra),
        toolchain=lambda: Toolchain(runnable[0], _host_compiler(), INSTRUCTION_SETS.get(capability, ())),
        fit=lambda target: len(runnable) - runnable.index(target) if target in runnable else 0,
    )


def cuda() -> Extension:
    _check_system()
    if torch.version.cuda is None:
        raise RunError(f"torch {torch.__version__} was not built for CUDA.")
    return Extension("cuda", SOURCES / "ops_cuda", ("-O3",), _cuda_toolchain, toolkit.serves, any_target=True)


def _cuda_toolchain() -> Toolchain:
    found, host = toolkit.find(), _host_compiler()
    architectures = toolkit.architectures(found)
    # nvcc takes one program, without a launcher such as ccache, and torch hands it CC.
    program = [word for word in _host_command() if shutil.which(word)][-1]
    runtime = next(found.home.glob("lib/libcudart.so.*"), None)
    return Toolchain(
        target=f"compute capability {architectures}",
        compiler=f"nvcc {found.release} ({found.nvcc}) and {host}",
        environment={"TORCH_CUDA_ARCH_LIST": architectures, "CUDA_HOME": str(found.home), "CC": program},
        # torch links with -lcudart, and pip's toolkit has the library only under its versioned name.
        links={"libcudart.so": runtime} if runtime else {},
    )


def _check_system() -> None:
    if sys.platform == "win32":
        raise RunError("the kernels need GCC or Clang on Linux or macOS. On Windows, use WSL.")


def _host_command() -> list[str]:
    return shlex.split(os.environ.get("CXX", "c++"))


def _host_compiler() -> str:
    if not (version := _version(_host_command())):
        command = shlex.join(_host_command())
        raise RunError(f"the C++ compiler '{command}' was not found or does not run. Install g++ or clang, or set CXX.")
    return version.splitlines()[0]


def _version(command: list[str]) -> str:
    try:
        done = subprocess.run([*command, "--version"], capture_output=True, text=True, errors="replace", check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return done.stdout.strip()
