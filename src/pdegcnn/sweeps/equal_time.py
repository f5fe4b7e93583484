"""Equal training time: each network's step is timed once, and its runs then have a fixed number of steps."""

import dataclasses
import json
import statistics
from collections.abc import Iterable
from pathlib import Path

from pdegcnn.common.console import notice
from pdegcnn.config.cluster import local_processes
from pdegcnn.config.loading import changed
from pdegcnn.config.spec import Config
from pdegcnn.datasets.notes import count
from pdegcnn.errors import RunError
from pdegcnn.reports.budget import FILE_NAME, SweepBudget, Timing
from pdegcnn.sweeps.launchers import Launcher
from pdegcnn.sweeps.worker import Job
from pdegcnn.training.folder import write_config

# These do not change what a step costs.
_FREE = ("seed", "steps", "budget", "test", "data.fold", "optim.lr", "optim.weight_decay", "optim.gamma")
_YARDSTICKS = 3  # so many networks are timed again, to set one that joins later against them


def timing_of(config: Config, budget: SweepBudget) -> Timing | None:
    return budget.timings.get(config.fingerprint(*_FREE))


def steps_in(seconds: float, timing: Timing) -> int:
    return max(1, round(seconds / timing.step))


def is_timed(out: Path) -> bool:
    """Whether networks were timed for this folder, even if that was stopped or nothing came of it."""
    return (out / FILE_NAME).exists() or any(out.glob("jobs/timing_*"))


def measure_missing(configs: Iterable[Config], budget: SweepBudget, out: Path, launcher: Launcher) -> None:
    """A network that joins later gets the step that it would have had then, however fast or busy the machine is now."""
    networks: dict[str, Config] = {}
    for config in configs:
        networks.setdefault(config.fingerprint(*_FREE), config)
    if not (missing := [key for key in networks if key not in budget.timings]):
        return
    known = [key for key in networks if key in budget.timings][:_YARDSTICKS]
    now = _measure({key: networks[key] for key in known + missing}, out, launcher)
    pace = statistics.geometric_mean([budget.timings[key].step / now[key].step for key in known] or [1])
    budget.timings |= {key: dataclasses.replace(now[key], step=now[key].step * pace) for key in missing}


def _measure(networks: dict[str, Config], out: Path, launcher: Launcher) -> dict[str, Timing]:
    """Where the runs will go. Jobs that share a machine slow each other, so each of its slots times all networks."""
    notice(f"Timing {count(len(networks), 'network')}.")
    files = [out / "jobs" / f"timing_{key}.yaml" for key in networks]
    for file, config in zip(files, networks.values(), strict=True):
        write_config(file, changed(config, {"optim.scheduler": "constant"}))  # since a plateau would need validations
    answers = [out / "jobs" / f"timing_{slot}.json" for slot in range(launcher.slots or 1 if launcher.local else 1)]
    devices = max(local_processes(config.trainer) for config in networks.values())
    commands = [(f"{__package__}.step_timing", str(answer), *map(str, files)) for answer in answers]
    jobs = [Job("timing", command, Path(command[1]).with_suffix(".log"), devices) for command in commands]
    if failures := [f"{error} See {job.log}" for job, error in launcher.launch(jobs) if error]:
        raise RunError(f"The networks could not be timed. {failures[0]}")

    by_slot = [json.loads(answer.read_bytes()) for answer in answers]
    for file in (*files, *answers):
        file.unlink()
    return {
        key: Timing(**{name: statistics.fmean(each[name] for each in found) for name in found[0]})
        for key, found in zip(networks, zip(*by_slot, strict=True), strict=True)
    }
