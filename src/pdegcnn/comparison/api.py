"""`pdegcnn.compare`. It imports what it needs when it is called, so that importing it changes nothing."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.sweeps.api import results_in


def compare(
    source: str | Path,
    *overrides: str | Mapping[str, Any],
    minutes: float = 20,
    out: str | Path | None = None,
    add: str | Path | Sequence[str | Path] = (),
    plugins: str | Path | Sequence[str | Path] = (),
    jobs: int | None = None,
    slurm: str | Mapping[str, Any] | None = None,
) -> Any:
    """Compare a PDE network, a G-CNN and a CNN in equal time, as `pdegcnn compare` does. Call it again to resume.

    For example, `compare("eyes", minutes=20, add=["cde"])`.

    Args:
        source: a dataset, or an experiment that has its own.
        overrides: dicts or "key=value" strings, for all networks.
        minutes: how long all of it should take.
        out: the folder for the runs and the report. By default it is in runs/.
        add: further layers, architectures or configs, as the command's `--with`.
        plugins: files or modules whose layers and architectures take part, as the command's `--plugin`.
        jobs, slurm: as for `sweep`. By default there is a job for each GPU, or else for each core.

    Returns:
        `load_results(out)`, or None if `trainer.max_time` paused every run.
    """
    began = time.monotonic()
    with preserve_process_state():
        from pdegcnn.common.forkserver import preserve_multiprocessing_state
        from pdegcnn.comparison.compare import run_comparison

        keys = [*overrides, {} if out is None else {"out": out}]
        with preserve_multiprocessing_state():
            folder = run_comparison(str(source), keys, minutes, _strings(add), _strings(plugins), jobs, slurm, began)
        return results_in(folder)


def _strings(given: str | Path | Sequence[str | Path]) -> list[str]:
    return [str(given)] if isinstance(given, str | Path) else [*map(str, given)]
