"""One job of a sweep, in a process of its own, so that no crash can take the others with it."""

import runpy
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pdegcnn.common import subprocesses
from pdegcnn.common.forkserver import Forked, warm_up


@dataclass(frozen=True)
class Job:
    label: str
    command: tuple[str, ...]  # a module and its arguments
    log: Path
    devices: int = 1
    metrics: Path | None = None  # which gains a line for each of the `epochs`
    epochs: int | None = None

    def start(self, environment: Mapping[str, str], among_many: bool = False) -> subprocesses.Child:
        if among_many and warm_up():
            return Forked(__name__, self.command, environment, self.log, self.log)
        with self.log.open("ab") as log:
            return subprocesses.start(__name__, self.command, environment, stdout=log, stderr=log)

    def error(self, status: int) -> str | None:
        if status == 0:
            return None
        lines = self.log.read_text(errors="replace").strip().splitlines() if self.log.exists() else []
        return lines[-1].removeprefix("Error: ") if lines and status > 0 else subprocesses.describe_end(status)

    def epochs_done(self) -> int:
        return len(self.metrics.read_bytes().splitlines()) - 1 if self.metrics and self.metrics.exists() else 0


if __name__ == "__main__":
    subprocesses.end_with_parent(subprocesses.GRACE_SECONDS)
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__")
