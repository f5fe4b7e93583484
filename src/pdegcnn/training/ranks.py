"""Starts a process for each device, and watches them.

Lightning would run the caller's whole program again for each rank, and cannot in a notebook. The watching process
takes part in no collective, so a signal or a failed rank always ends the run.
"""

import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from lightning.fabric.plugins.environments.lightning import find_free_network_port

from pdegcnn.common import children
from pdegcnn.common.files import write_json
from pdegcnn.config.cluster import local_processes
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.training.folder import write_config

_GRACE_SECONDS = 10


def run_ranks(config: Config, out: Path) -> None:
    count = local_processes(config.trainer)
    shared = {
        "MASTER_PORT": os.environ.get("MASTER_PORT") or str(find_free_network_port()),
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        write_config(Path(scratch, "config.yaml"), config)
        ranks = []
        try:
            for rank in range(count):
                ranks.append(children.start(__name__, [scratch, out], shared | {"LOCAL_RANK": str(rank)}))
            while not any(statuses := [process.poll() for process in ranks]) and None in statuses:
                time.sleep(0.1)
        finally:
            children.stop(ranks, _GRACE_SECONDS)
        if any(statuses):
            _raise_first_error(Path(scratch), statuses)


def _raise_first_error(scratch: Path, statuses: list[Any]) -> None:
    for path in sorted(scratch.glob("*.json")):
        bad_input, message = json.loads(path.read_bytes())
        raise (InputError if bad_input else RunError)(message)
    rank = min(range(len(statuses)), key=lambda rank: (not statuses[rank], statuses[rank] or 0))
    raise RunError(f"Rank {rank} failed. {children.describe_end(statuses[rank])}")


def _be_a_rank(scratch: Path, out: str) -> int:
    from pdegcnn.config.loading import load_config
    from pdegcnn.training.train import train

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

    children.end_with_parent(_GRACE_SECONDS)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # which is for the watching process
    signal.signal(signal.SIGTERM, stop)
    try:
        sys.exit(_be_a_rank(Path(sys.argv[1]), sys.argv[2]))
    except BaseException as error:
        if isinstance(error, RuntimeError) and not stopped:
            time.sleep(1)  # if another rank's end broke a collective, the signal is on its way
        if not stopped:
            raise
        sys.exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    _main()
