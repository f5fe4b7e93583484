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

from lightning.fabric.plugins.environments.lightning import find_free_network_port

from pdegcnn.common import subprocesses
from pdegcnn.config.cluster import local_processes
from pdegcnn.config.spec import Config
from pdegcnn.errors import InputError, RunError
from pdegcnn.training.folder import write_config

GRACE_SECONDS = 10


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
                ranks.append(
                    subprocesses.start(f"{__package__}.rank", [scratch, out], shared | {"LOCAL_RANK": str(rank)})
                )
            while not any(statuses := [process.poll() for process in ranks]) and None in statuses:
                time.sleep(0.1)
        finally:
            subprocesses.stop(ranks, GRACE_SECONDS)
        if any(statuses):
            _raise_first_error(Path(scratch), statuses)


def _raise_first_error(scratch: Path, statuses: list[Any]) -> None:
    for path in sorted(scratch.glob("*.json")):
        bad_input, message = json.loads(path.read_bytes())
        raise (InputError if bad_input else RunError)(message)
    rank = min(range(len(statuses)), key=lambda rank: (not statuses[rank], statuses[rank] or 0))
    raise RunError(f"Rank {rank} failed. {subprocesses.describe_end(statuses[rank])}")
