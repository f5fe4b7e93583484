"""One process of a run on several devices, as ranks.py starts it."""

import os
import signal
import sys
import time
from pathlib import Path
from typing import Any

from pdegcnn.common import subprocesses
from pdegcnn.common.files import write_json
from pdegcnn.config.loading import load_config
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.training.ranks import GRACE_SECONDS
from pdegcnn.training.train import train


def _train_rank(scratch: Path, out: str) -> int:
    try:
        train(load_config(scratch / "config.yaml", {"out": out}))
    except (InputError, RunError, OSError) as error:
        write_json(scratch / f"{os.environ['LOCAL_RANK']}.json", [isinstance(error, InputError), summarize(error)])
        return 1
    return 0


def _main() -> None:
    stopped = []

    def stop(*_: Any) -> None:
        stopped.append(True)
        if len(stopped) == 1:
            raise KeyboardInterrupt

    subprocesses.end_with_parent(GRACE_SECONDS)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the parent process handles it
    signal.signal(signal.SIGTERM, stop)
    try:
        sys.exit(_train_rank(Path(sys.argv[1]), sys.argv[2]))
    except BaseException as error:
        if isinstance(error, RuntimeError) and not stopped:
            time.sleep(1)  # if another rank's end broke a collective, the signal is on its way
        if not stopped:
            raise
        sys.exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    _main()
