"""Compiles an extension on first use, and loads it from a cache afterwards.

torch's own build lock is a file that outlives a killed process, so every build gets a folder of its own, and only a
finished library is moved into the cache. The lock here just saves duplicate work, and ends with its process.
"""

import hashlib
import importlib
import io
import logging
import os
import platform
import shutil
import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from filelock import FileLock, Timeout

from pdegcnn._console import notice
from pdegcnn._files import atomic, write_text
from pdegcnn._resources import SOURCES, cache_folder
from pdegcnn.errors import RunError

_PATIENCE = 300  # seconds to wait for another process's build before starting one's own


@dataclass(frozen=True)
class Extension:
    device: str
    target: str
    compiler: str
    folder: Path
    flags: tuple[str, ...]
    environment: dict[str, str] = field(default_factory=dict)

    def key(self) -> str:
        """A digest of everything that decides what the library does and where it can run."""
        facts = (self.target, self.compiler, self.flags, self.environment, torch.__version__, torch.version.git_version)
        system = (sys.platform, platform.machine(), platform.libc_ver(), platform.mac_ver()[0], sys.version_info[:2])
        digest = hashlib.sha256(repr((facts, system, torch.version.cuda, torch.compiled_with_cxx11_abi())).encode())
        for folder in (self.folder, SOURCES / "ops_common"):
            for path in _files(folder, ".cpp", ".cu", ".h", ".cuh"):
                digest.update(path.name.encode() + path.read_bytes())
        return f"{self.device}-{digest.hexdigest()[:20]}"


def load(extension: Extension) -> Path:
    """Load the extension into this process, and return the path of its library."""
    library = cache_folder() / extension.key() / f"pdegcnn_{extension.device}.so"
    if _load_cached(library):
        return library
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=library.parent).close()
    except OSError as error:
        raise RunError(f"cannot write to {library.parent} ({error.strerror}). Set PDEGCNN_CACHE to a folder.") from None
    with _turn(library.parent):
        if not _load_cached(library):
            _build(extension, library)
    return library


def _files(folder: Path, *suffixes: str) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix in suffixes and not path.name.startswith("."))


def _checksum(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _load_cached(library: Path) -> bool:
    try:
        # Loading a library that was cut short would kill the process.
        if library.with_suffix(".sha256").read_bytes() != _checksum(library).encode():
            return False
        torch.ops.load_library(str(library))
    except OSError:
        return False
    return True


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / "lock")
    with suppress(Timeout, NotImplementedError):  # some network file systems have no locks
        try:
            lock.acquire(timeout=1)
        except Timeout:
            notice("pdegcnn: waiting for another process to compile the kernels.")
            lock.acquire(timeout=_PATIENCE)
        for abandoned in folder.glob("build-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _builder(extension: Extension) -> Iterator[Any]:
    """torch.utils.cpp_extension, in the surroundings that this build needs."""
    import ninja

    # torch looks for ninja on PATH, which lacks this environment's programs unless it was activated.
    path = os.pathsep.join(filter(None, [ninja.BIN_DIR, os.environ.get("PATH", os.defpath)]))
    name = "torch.utils.cpp_extension"
    # It warns about compilers that work, and about a GPU that a CPU build does not need.
    with (
        patch.dict(os.environ, extension.environment, PATH=path),
        patch.object(logging.getLogger(name), "disabled", True),
    ):
        with redirect_stderr(io.StringIO()):
            builder = importlib.import_module(name)
        with patch.object(builder, "CUDA_HOME", extension.environment.get("CUDA_HOME")):  # which it reads on import
            yield builder


def _build(extension: Extension, library: Path) -> None:
    notice(f"pdegcnn: compiling the {extension.device.upper()} kernels ({extension.target}). This happens once.")
    with (
        tempfile.TemporaryDirectory(prefix="build-", dir=library.parent, ignore_cleanup_errors=True) as folder,
        _builder(extension) as builder,
    ):
        # Built from a copy with one flat folder, since torch does not quote include paths in every release.
        for source in (extension.folder, SOURCES / "ops_common"):
            shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
            Path(folder).chmod(0o700)
        try:
            builder.load(
                library.stem,
                [str(path) for path in _files(Path(folder), ".cpp", ".cu")],
                extra_cflags=list(extension.flags),
                extra_ldflags=list(extension.flags),
                extra_cuda_cflags=["-O3"],
                build_directory=folder,
                is_python_module=False,
            )
        except Exception as error:  # torch reports a broken toolchain with many types
            log = library.with_name("build.log")
            write_text(log, "".join(traceback.format_exception(error)))
            raise RunError(f"the build with {extension.compiler} failed. Its output is in {log}.") from None
        built = next(Path(folder).glob("*.so"))
        with atomic(library) as temporary:
            shutil.copy(built, temporary)
        write_text(library.with_suffix(".sha256"), _checksum(built))
