"""Child processes that are forked from one that has imported Lightning, which saves each of them those seconds."""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import forkserver
from pathlib import Path
from types import ModuleType
from typing import Any

_PRELOADED = ["pdegcnn.cli", "pdegcnn.training.train", "torch._dynamo", "pytorch_optimizer", "wandb"]


def warm_up() -> bool:
    """Start the fork server, which imports in the background, and return whether forking is safe here.

    It is not on macOS, whose libraries start threads, nor beside a GPU, whose driver any import may have initialized.
    """
    if sys.platform != "linux" or threading.current_thread() is not threading.main_thread():
        return False
    import torch

    if torch.cuda.device_count():
        return False
    forkserver.set_forkserver_preload(_PRELOADED)
    interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for this process
    try:
        forkserver.ensure_running()
    except OSError:  # such as a temporary folder whose path is too long for a socket
        return False
    finally:
        signal.signal(signal.SIGINT, interrupt)
    return True


@contextmanager
def preserve_multiprocessing_state() -> Iterator[None]:
    """Stop a fork server that `warm_up` starts within, and leave the caller free to choose a start method."""
    server: Any = forkserver._forkserver  # there is no public way to stop it
    was_running, preloaded = server._forkserver_pid is not None, server._preload_modules
    method = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if not was_running:
            server._stop()
        forkserver.set_forkserver_preload(preloaded)
        multiprocessing.set_start_method(method, force=True)


class Forked:
    """Runs a module in a child of the fork server, as `subprocesses.start` does in a new interpreter."""

    def __init__(
        self, module: str, arguments: Iterable[object], environment: Mapping[str, str], *streams: Path
    ) -> None:
        """`streams` are the files, if any, that its stdout and its stderr are appended to."""
        task = module, [*map(str, arguments)], {**os.environ, **environment}, streams
        self._process = multiprocessing.get_context("forkserver").Process(target=_run, args=task)
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")  # or it would be run again
        try:
            self._process.start()
        finally:
            sys.modules["__main__"] = main
        self.pid: Any = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def terminate(self) -> None:
        self._process.terminate()

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        status = self.poll()
        if status is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout or 0)
        return status


def _run(module: str, arguments: list[str], environment: dict[str, str], streams: tuple[Path, ...]) -> None:
    import torch

    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        with path.open("ab") as file:
            os.dup2(file.fileno(), number)
    if threads := environment.get("OMP_NUM_THREADS", "").partition(",")[0]:  # which torch read before it was set
        torch.set_num_threads(int(threads))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    multiprocessing.set_start_method(None, force=True)  # a DataLoader's workers start as they would anywhere
    parent: Any = multiprocessing.parent_process()
    os.dup2(parent.sentinel, 0)  # it closes when the parent ends, as the pipe of `subprocesses.start` does
    sys.argv = [module, *arguments]
    sys.modules.pop(module, None)  # or runpy would warn of it
    runpy.run_module(module, run_name="__main__")
