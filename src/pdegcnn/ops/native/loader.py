"""Compiles an extension on first use, and loads it from a cache afterwards.

torch's own build lock is a file that outlives a killed process, so every build gets a folder of its own, and only a
finished library is moved into the cache. The lock here just saves duplicate work, and ends with its process.
"""

import hashlib
import json
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock, Timeout

from pdegcnn.common.console import notice
from pdegcnn.common.files import atomic, write_json, write_text
from pdegcnn.common.resources import SOURCES, cache_folder
from pdegcnn.errors import RunError
from pdegcnn.ops.native.compiling import BuildError, Toolchain, compile_library, source_files

RETRY = "`pdegcnn doctor --build` tries again."
_PATIENCE = 900  # seconds to wait for another process's build before starting one's own


@dataclass(frozen=True)
class Extension:
    """The sources of one device's kernels, and how to build them on this machine."""

    device: str
    folder: Path
    flags: tuple[str, ...]
    toolchain: Callable[[], Toolchain]  # raises a RunError if this machine has none
    fit: Callable[[str], int]  # how well a build for that target suits this machine; 0 if it does not run here
    any_target: bool = False  # whether any build that runs here is as good as one for this very machine

    def key(self) -> str:
        """Returns a digest of what decides how the library behaves and where it loads, apart from its toolchain."""
        versions = (torch.__version__, torch.version.git_version, torch.version.cuda, torch.compiled_with_cxx11_abi())
        system = (sys.platform, platform.machine(), platform.libc_ver(), platform.mac_ver()[0], sys.version_info[:2])
        digest = hashlib.sha256(repr((self.flags, versions, system)).encode())
        for path in (*source_files(self.folder), *source_files(SOURCES / "ops_common")):
            digest.update(path.name.encode() + path.read_bytes())
        return f"{self.device}-{digest.hexdigest()[:16]}"


class Build(NamedTuple):
    library: Path
    target: str
    compiler: str

    def __str__(self) -> str:
        return f"{self.target}, built by {self.compiler}, at {self.library}"


def load(extension: Extension, retry: bool = False) -> Build:
    """Loads the extension into this process. A build that failed before is repeated only with `retry`.

    Where nothing can be built, as on a cluster's node without a compiler, any cached build that runs there will do.
    """
    usable = [build for build in _finished(extension) if extension.fit(build.target)]
    usable.sort(key=lambda build: -extension.fit(build.target))
    try:
        toolchain = extension.toolchain()
        if extension.any_target and not retry:
            same_compiler = [build for build in usable if build.compiler == toolchain.compiler]
            if cached := _load_first(same_compiler):
                return cached
        return _own_build(extension, toolchain, retry)
    except RunError:
        cached = None if retry else _load_first(usable)
        if cached is None:
            raise
        return cached


def _load_first(builds: list[Build]) -> Build | None:
    """Loads and returns the first of these cached builds that is intact."""
    return next(filter(_load_cached, builds), None)


@contextmanager
def folder_lock(folder: Path, work: str) -> Iterator[bool]:
    """Waits for any other process that works in the folder, and yields whether this one now holds its lock."""
    lock = FileLock(folder / "lock", fallback_to_soft=False)
    with suppress(OSError, NotImplementedError):  # a timeout, or a network file system without locks
        try:
            lock.acquire(timeout=1)
        except Timeout:
            notice(f"pdegcnn: waiting for another process to {work}.")
            lock.acquire(timeout=_PATIENCE)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _own_build(extension: Extension, toolchain: Toolchain, retry: bool) -> Build:
    """Loads the build for exactly this toolchain, and compiles it first if the cache lacks it."""
    folder = cache_folder() / f"{extension.key()}-{toolchain.key()}"
    build = Build(folder / f"pdegcnn_{extension.device}.so", toolchain.target, toolchain.compiler)
    if _load_cached(build):
        return build
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise RunError(f"cannot write to {folder} ({error.strerror}). Set PDEGCNN_CACHE to a folder.") from None
    with folder_lock(folder, "compile the kernels") as alone:
        if _load_cached(build):
            return build
        if (folder / "failure").exists() and not retry:
            raise RunError((folder / "failure").read_text())
        for abandoned in folder.glob("build-*") if alone else ():
            shutil.rmtree(abandoned, ignore_errors=True)
        _compile(extension, toolchain, build.library)
    return build


def _compile(extension: Extension, toolchain: Toolchain, library: Path) -> None:
    notice(f"pdegcnn: compiling the {extension.device.upper()} kernels ({toolchain.target}). This happens once.")
    log, failure = library.with_name("build.log"), library.with_name("failure")
    with tempfile.TemporaryDirectory(prefix="build-", dir=library.parent, ignore_cleanup_errors=True) as folder:
        try:
            built = compile_library(library.stem, extension.folder, extension.flags, toolchain, Path(folder))
        except BuildError as error:
            write_text(log, error.output)
            message = f"{error} Its output is in {log}."
            if error.lasting:
                message += f" {RETRY}"
                write_text(failure, message)
            raise RunError(message) from None
        with atomic(library) as temporary:
            shutil.copy(built, temporary)
        facts = {"target": toolchain.target, "compiler": toolchain.compiler, "sha256": _checksum(built)}
        write_json(library.with_name("build.json"), facts)
    failure.unlink(missing_ok=True)


def _finished(extension: Extension) -> Iterator[Build]:
    """Yields every complete build of the extension in the cache, for any toolchain."""
    for path in sorted(cache_folder().glob(f"{extension.key()}-*/build.json")):
        with suppress(OSError, ValueError, KeyError):
            facts = json.loads(path.read_bytes())
            yield Build(path.with_name(f"pdegcnn_{extension.device}.so"), facts["target"], facts["compiler"])


def _checksum(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _load_cached(build: Build) -> bool:
    """Loads a cached library if it is intact, and returns whether that worked."""
    try:
        # Loading a library that was cut short would kill the process.
        if json.loads(build.library.with_name("build.json").read_bytes())["sha256"] != _checksum(build.library):
            return False
        torch.ops.load_library(str(build.library))
    except (OSError, ValueError, KeyError):
        return False
    return True
