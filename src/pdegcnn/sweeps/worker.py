"""One job of a sweep, in a process of its own, so that a crash ends no other job.

This module imports no torch, since on SLURM it is also loaded by the process that watches a job.
"""

import ctypes
import importlib
import os
import re
import runpy
import signal
import sys
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pdegcnn.common import subprocesses
from pdegcnn.common.forkserver import Forked, warm_up

# The signals of a fault in the job's own code. Any other signal was sent to it.
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL, signal.SIGBUS)
_MACHINE_FAULTS = re.compile(
    "out of memory|allocate memory|No space left|quota exceeded|Input/output error|Stale file|in use by another",
    re.IGNORECASE,
)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


class Gpus(NamedTuple):
    """The GPUs that a job needs."""

    number: int = 0
    indices: tuple[int, ...] = ()  # among the visible ones, if `trainer.devices` names them. Otherwise any will do.


class Failure(NamedTuple):
    """Why a job ended without its result."""

    message: str
    external: bool  # it was killed, or the machine failed it, so the failure says nothing about its config

    @classmethod
    def from_message(cls, message: str) -> "Failure":
        return cls(message, external=bool(_MACHINE_FAULTS.search(message)))


def _import_path() -> str:
    return os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)


@dataclass(frozen=True)
class Job:
    label: str
    command: tuple[str, ...]  # a module and its arguments
    log: Path
    gpus: Gpus = field(default_factory=Gpus)
    metrics: Path | None = None  # a CSV file that gains a line for each of the `epochs`
    epochs: int | None = None
    imports: tuple[str, ...] = ()  # modules that it imports first, for what they register
    import_path: str = field(default_factory=_import_path)  # so that it finds the modules that the sweep found

    def start(self, environment: Mapping[str, str], fork: bool = False) -> subprocesses.Child:
        """Start the job's process with these further environment variables. With `fork`, fork it if that is safe."""
        environment = {"PYTHONPATH": self.import_path, **environment}
        arguments = ",".join(self.imports), *self.command
        if fork and warm_up():
            return Forked(__name__, arguments, environment, self.log, self.log)
        with self.log.open("ab") as log:
            return subprocesses.start(__name__, arguments, environment, stdout=log, stderr=log)

    def failure(self, status: int) -> Failure | None:
        """Return what the exit status and the end of the log say went wrong, or None for status 0."""
        if status == 0:
            return None
        if status - 128 in signal.valid_signals():  # it caught the signal, and stopped in good order
            return Failure(f"It was stopped by {signal.Signals(status - 128).name}.", external=True)
        if status < 0:
            return Failure(subprocesses.describe_end(status), external=-status not in _CRASHES)
        lines = self.log.read_text(errors="replace").strip().splitlines() if self.log.exists() else []
        return Failure.from_message(lines[-1].removeprefix("Error: ") if lines else subprocesses.describe_end(status))

    def epochs_done(self) -> int:
        return len(self.metrics.read_bytes().splitlines()) - 1 if self.metrics and self.metrics.exists() else 0


# Each job as it ends, with its failure if it had one. Closing the generator stops the jobs that are still running.
Endings = Generator[tuple[Job, Failure | None], None, None]
Launch = Callable[[list[Job]], Endings]


def _keep_freed_memory() -> None:
    """Make glibc reuse the memory of freed tensors, where it would return it and fault it in again at every step.

    By default its thresholds follow the largest block freed so far. A step's cost would then depend on what the
    process did before, and differ between the job that times a network and the job that trains it.
    """
    with suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it takes
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def _main(imports: str, *command: str) -> None:
    subprocesses.end_with_parent(subprocesses.GRACE_SECONDS)
    _keep_freed_memory()
    for module in filter(None, imports.split(",")):
        with suppress(ImportError):  # one that only a plugin can import, which the config's plugins will do
            importlib.import_module(module)
    sys.argv = list(command)
    runpy.run_module(command[0], run_name="__main__")


if __name__ == "__main__":
    _main(*sys.argv[1:])
