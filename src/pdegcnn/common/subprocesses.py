"""Child processes that never outlive this one."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

GRACE_SECONDS = 20


class Child(Protocol):
    pid: int

    def poll(self) -> int | None: ...

    def terminate(self) -> None: ...

    def wait(self, timeout: float | None = None) -> int: ...


def start(module: str, arguments: Iterable[object], environment: Mapping[str, str], **streams: Any) -> subprocess.Popen:
    """Start `python -m module` in a session of its own. The module must call `end_with_parent`."""
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        env={**os.environ, **environment},
        stdin=subprocess.PIPE,  # never written: it closes when this process ends, even by kill -9
        start_new_session=True,  # Ctrl-C reaches it through stop(), and only once
        **streams,
    )


def stop(processes: Sequence[Child], grace_seconds: float) -> None:
    """Send each process SIGTERM, and kill the group of any that has not ended after `grace_seconds`."""
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + grace_seconds
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if stdin := getattr(process, "stdin", None):
            stdin.close()


def end_with_parent(grace_seconds: float) -> None:
    """Stop this process as `stop` would, once its parent has ended and so closed its stdin."""

    def watch() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(grace_seconds)  # a process that waits for another rank handles no signal
        os.killpg(os.getpid(), signal.SIGKILL)  # the group that it leads, and never that of its caller

    threading.Thread(target=watch, daemon=True).start()


def describe_end(status: int) -> str:
    return f"It was killed by {signal.Signals(-status).name}." if status < 0 else f"It ended with status {status}."
