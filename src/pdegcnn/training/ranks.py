"""Starts a process for each device, and watches them.

Lightning would run the caller's whole program again for each rank, and cannot in a notebook. The watching process
takes part in no collective, so a signal or a failed rank always ends the run.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from pdegcnn.common import subprocesses
from pdegcnn.common.lightning_internals import free_port
from pdegcnn.config.cluster import local_processes
from pdegcnn.config.files import write_config
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError

GRACE_SECONDS = 10


def run_ranks(config: Config, out: Path) -> None:
    """Train a config in one process for each device of this node, and raise the error of any that fails."""
    count = local_processes(config.trainer)
    shared = {
        "MASTER_PORT": os.environ.get("MASTER_PORT") or str(free_port()),
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        write_config(Path(scratch, "config.yaml"), config)
        ranks = []
        try:
            for rank in range(count):
                ranks.append(
                    subprocesses.start(f"{__package__}.rank", [scratch, out], shared | {"LOCAL_RANK": str(rank)})
                )
            statuses = _wait_for_end_or_failure(ranks)
        finally:
            subprocesses.stop(ranks, GRACE_SECONDS)
        if any(statuses):
            _raise_first_error(Path(scratch), statuses)


def _wait_for_end_or_failure(ranks: list[Any]) -> list[int | None]:
    """Return each rank's exit status, or None while it runs, once all have ended or one has failed."""
    while True:
        statuses = [process.poll() for process in ranks]
        if any(statuses) or None not in statuses:
            return statuses
        time.sleep(0.1)


def _raise_first_error(scratch: Path, statuses: list[Any]) -> None:
    for path in sorted(scratch.glob("*.json")):
        bad_input, message = json.loads(path.read_bytes())
        raise (InputError if bad_input else RunError)(message)
    # A rank that a signal killed has a negative status, and is the likely cause of the others' failures.
    rank = statuses.index(min(filter(None, statuses)))
    raise RunError(f"Rank {rank} failed. {subprocesses.describe_end(statuses[rank])}")
