"""One run of a sweep, in a process of its own, so that no crash can take the others with it."""

import runpy
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pdegcnn.common import children

GRACE_SECONDS = 20


@dataclass(frozen=True)
class Job:
    label: str
    config: Path
    folder: Path
    log: Path
    epochs: int

    def start(self, environment: Mapping[str, str]) -> subprocess.Popen:
        arguments = ["train", str(self.config), f"out={self.folder}", "trainer.enable_progress_bar=false"]
        with self.log.open("ab") as log:
            return children.start(__name__, arguments, environment, stdout=log, stderr=log)

    def error(self, status: int) -> str | None:
        if status == 0:
            return None
        lines = self.log.read_text(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("Error: ") if lines and status > 0 else children.describe_end(status)

    def epochs_done(self) -> int:
        metrics = self.folder / "metrics.csv"
        return len(metrics.read_bytes().splitlines()) - 1 if metrics.exists() else 0


if __name__ == "__main__":
    children.end_with_parent(GRACE_SECONDS)
    runpy.run_module("pdegcnn", run_name="__main__")
