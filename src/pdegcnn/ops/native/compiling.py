"""Runs torch's extension builder once, and explains a failure."""

import hashlib
import importlib
import io
import logging
import os
import re
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from pdegcnn.common.resources import SOURCES

_TOO_OLD = r"or later compatible compiler|too old version|(unrecognized command.line option|invalid value) .*c\+\+\d\d"
_UNKNOWN_TO_NVCC = r"unsupported (GNU|clang) version"
_TOO_NEW = r"(\S+): version .((?:CXXABI|GLIBCXX|GCC)_[\d.]+). not found"
_DIAGNOSTIC = r"(?i)\b(error|fatal)\b( #[\w-]+)? *:|undefined (reference|symbol)|cannot find -l|: (command )?not found"
_NOT_FROM_THE_COMPILER = r"\s+(File |raise |\d+ \|)"  # a Python traceback, or quoted source
_LONGEST_ERROR = 300  # characters
_TRANSIENT = r"interrupted by user|Killed|Terminated|No space left|quota exceeded|memory exhausted|Cannot allocate"


@dataclass(frozen=True)
class Toolchain:
    """A compiler with the flags and environment for one target, which is an instruction set or a list of GPUs."""

    target: str
    compiler: str
    flags: tuple[str, ...] = ()
    environment: dict[str, str] = field(default_factory=dict)
    links: dict[str, Path] = field(default_factory=dict)  # libraries, by the name that the linker looks for
    link_flags: tuple[str, ...] = ()

    def key(self) -> str:
        return hashlib.sha256(repr((self.target, self.compiler, self.flags)).encode()).hexdigest()[:8]


class BuildError(Exception):
    """A failed build. The message has the likely cause and the first error, and `output` has the whole log."""

    def __init__(self, toolchain: Toolchain, output: str) -> None:
        cause = ""
        if re.search(_TOO_OLD, output):
            cause = f": that C++ compiler is too old for torch {torch.__version__}. Set CXX to GCC 11 or later"
        elif re.search(_UNKNOWN_TO_NVCC, output):
            cause = ": nvcc does not support that C++ compiler. Set CXX to an older one"
        elif missing := re.search(_TOO_NEW, output):
            cause = (
                f": that C++ compiler is too new for {missing[1]}, which torch has loaded and which lacks {missing[2]}."
                " Set CXX to the system's compiler, or LD_PRELOAD to this compiler's version of that library"
            )
        message = f"the build with {toolchain.compiler} failed{cause}."
        if first := first_error(output):
            message += f" The first error is `{first}`."
        super().__init__(message)
        self.output = output
        self.lasting = not re.search(_TRANSIENT, output)  # whether the next attempt would fail alike


def first_error(log: str) -> str | None:
    """Returns the first line of a build's log in which a compiler, an assembler or a linker says what is wrong."""
    for line in log.splitlines():
        if re.search(_DIAGNOSTIC, line) and not re.match(_NOT_FROM_THE_COMPILER, line):
            return line.strip()[:_LONGEST_ERROR]
    return None


def source_files(folder: Path) -> list[Path]:
    suffixes = (".cpp", ".cu", ".h", ".cuh")
    return sorted(path for path in folder.iterdir() if path.suffix in suffixes and not path.name.startswith("."))


def compile_library(name: str, sources: Path, flags: tuple[str, ...], toolchain: Toolchain, folder: Path) -> Path:
    """Builds the sources in the empty `folder`, loads the library, and returns its path."""
    # Built from a copy with one flat folder, since torch does not quote include paths in every release.
    for path in (*source_files(sources), *source_files(SOURCES / "ops_common")):
        shutil.copyfile(path, folder / path.name)
    for link, library in toolchain.links.items():
        shutil.copyfile(library, folder / link)  # not every file system has links
    with _builder(toolchain) as builder:
        try:
            builder.load(
                name,
                [str(path) for path in source_files(folder) if path.suffix in (".cpp", ".cu")],
                extra_cflags=[*toolchain.flags, *flags],
                extra_ldflags=[*toolchain.flags, *flags, *toolchain.link_flags, "-L."],
                extra_cuda_cflags=["-O3"],
                build_directory=str(folder),
                is_python_module=False,
            )
        except Exception as error:  # torch reports a broken toolchain with many types
            log = "".join(traceback.format_exception(error))
            raise BuildError(toolchain, log.replace(f"{folder}/", "")) from None  # the folder is temporary
    return next(folder.glob(f"{name}*.so"))


@contextmanager
def _builder(toolchain: Toolchain) -> Iterator[Any]:
    """Yields torch.utils.cpp_extension, with the environment variables that this build needs."""
    import ninja

    # torch looks for ninja on PATH, which lacks this environment's programs unless it was activated.
    path = os.pathsep.join(filter(None, [ninja.BIN_DIR, os.environ.get("PATH", os.defpath)]))
    name = "torch.utils.cpp_extension"
    # It warns about compilers that work, and about a GPU that a CPU build does not need.
    with (
        patch.dict(os.environ, toolchain.environment, PATH=path, LANGUAGE="en"),
        patch.object(logging.getLogger(name), "disabled", True),
    ):
        with redirect_stderr(io.StringIO()):
            builder = importlib.import_module(name)
        with patch.object(builder, "CUDA_HOME", toolchain.environment.get("CUDA_HOME")):  # which it reads on import
            yield builder
