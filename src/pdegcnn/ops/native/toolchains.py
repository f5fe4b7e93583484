"""Chooses the compiler, its flags and the target for this machine."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import torch

from pdegcnn.common.resources import SOURCES
from pdegcnn.errors import RunError
from pdegcnn.ops.native import toolkit
from pdegcnn.ops.native.compiling import Toolchain
from pdegcnn.ops.native.loader import Extension

# Named instruction sets and never -march=native, so that a build's target says what the code needs.
# The widest is first.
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
        toolchain=lambda: Toolchain(
            runnable[0], _host_compiler(), INSTRUCTION_SETS.get(capability, ()), link_flags=_runtime_flags()
        ),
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
        link_flags=_runtime_flags(),
    )


def _check_system() -> None:
    if sys.platform == "win32":
        raise RunError("the kernels need GCC or Clang on Linux or macOS. On Windows, use WSL.")


def _host_command() -> list[str]:
    return shlex.split(os.environ.get("CXX", "c++"))


def _host_compiler() -> str:
    version = _query_compiler("--version")
    if not version:
        command = shlex.join(_host_command())
        raise RunError(f"the C++ compiler '{command}' was not found or does not run. Install g++ or clang, or set CXX.")
    return version.splitlines()[0]


def _runtime_flags() -> tuple[str, ...]:
    """Returns linker flags for a compiler whose libstdc++ is newer than the one that torch has loaded, as conda's is.

    A process holds only one libstdc++. So the library is linked to that,
    and takes what it lacks from the compiler's archive.
    """
    loaded, own = _loaded_runtime(), Path(_query_compiler("-print-file-name=libstdc++.so")).resolve()
    if (
        loaded
        and _release(own) > _release(loaded)
        and Path(_query_compiler("-print-file-name=libstdc++.a")).is_absolute()
    ):
        return shlex.quote(str(loaded)), "-static-libstdc++"
    return ()


def _loaded_runtime() -> Path | None:
    """Returns the path of the libstdc++ that this process has loaded, if it can be found."""
    with suppress(OSError):  # only Linux has this file
        if found := re.search(rb" (/.*/libstdc\+\+\.so[.\d]*)$", Path("/proc/self/maps").read_bytes(), re.MULTILINE):
            return Path(os.fsdecode(found[1]))
    return None


def _release(library: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", library.name)]


def _query_compiler(option: str) -> str:
    """Runs the host compiler with one option, and returns its output, or an empty string if it does not run."""
    try:
        done = subprocess.run([*_host_command(), option], capture_output=True, text=True, errors="replace", check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return done.stdout.strip()
