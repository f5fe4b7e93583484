"""One run of a sweep, in a process of its own, so that no crash can take the others with it."""

import os
import runpy
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

_GRACE_SECONDS = 20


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
            return subprocess.Popen(
                [sys.executable, "-m", __name__, *arguments],
                env={**os.environ, **environment},
                stdin=subprocess.PIPE,  # never written: it closes when this process ends, even by kill -9
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches it through stop(), and only once
            )

    def error(self, status: int) -> str | None:
        if status == 0:
            return None
        if status < 0:
            return f"It was killed by {signal.Signals(-status).name}."
        lines = self.log.read_text(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("Error: ") if lines else f"It ended with status {status}."

    def epochs_done(self) -> int:
        metrics = self.folder / "metrics.csv"
        return len(metrics.read_bytes().splitlines()) - 1 if metrics.exists() else 0


def stop(process: subprocess.Popen) -> None:
    process.terminate()
    try:
        process.communicate(timeout=_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _end_with_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("pdegcnn", run_name="__main__")
