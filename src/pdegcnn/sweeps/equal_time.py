"""Equal training time: each network's step is timed once, and its runs then have a fixed number of steps."""

import dataclasses
import json
import statistics
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from pdegcnn.common.console import notice
from pdegcnn.config.files import write_config
from pdegcnn.config.loading import changed
from pdegcnn.config.spec import Config
from pdegcnn.datasets.notes import count
from pdegcnn.errors import RunError
from pdegcnn.reports.budget import FILE_NAME, SweepBudget, Timing
from pdegcnn.sweeps import step_timing
from pdegcnn.sweeps.caller_code import modules_to_import
from pdegcnn.sweeps.devices import gpus_of
from pdegcnn.sweeps.launchers import Launcher
from pdegcnn.sweeps.runs import SweepRun
from pdegcnn.sweeps.worker import Job

# These keys do not change what a step costs.
_FREE = ("seed", "steps", "budget", "test", "data.fold", "optim.lr", "optim.weight_decay", "optim.gamma")
_MOST_AT_ONCE = 12  # new networks in one timing job, which holds them all and their data
_REFERENCES = 3  # so many networks are timed again, as a reference for those that join later


def timing_key(config: Config, run: SweepRun, budget: SweepBudget) -> str:
    """Return the key in `budget.timings` for `config`, which is that of `run` or of one of its trials."""
    return run.stored_key(config.fingerprint(*_FREE), budget.timings)


def steps_in(seconds: float, timing: Timing) -> int:
    return max(1, round(seconds / timing.step))


def has_step_timings(out: Path) -> bool:
    """Return whether networks were timed for this folder, even if that was stopped or nothing came of it."""
    return (out / FILE_NAME).exists() or any(out.glob("jobs/timing_*"))


def measure_missing(
    candidates: Iterable[tuple[Config, SweepRun]], budget: SweepBudget, out: Path, launcher: Launcher
) -> None:
    """Add to `budget` the timings that it lacks.

    A network that joins later is timed beside some of the earlier ones. It gets the step time that it would have had
    then, however fast the machine is now.
    """
    networks: dict[str, Config] = {}
    for config, run in candidates:
        networks.setdefault(timing_key(config, run, budget), config)
    untimed = [key for key in networks if key not in budget.timings]
    for start in range(0, len(untimed), _MOST_AT_ONCE):
        missing = untimed[start : start + _MOST_AT_ONCE]
        known = [key for key in networks if key in budget.timings][:_REFERENCES]
        now = _measure({key: networks[key] for key in known + missing}, out, launcher)
        pace = statistics.geometric_mean([budget.timings[key].step / now[key].step for key in known] or [1])
        budget.timings |= {key: dataclasses.replace(now[key], step=now[key].step * pace) for key in missing}


def _measure(networks: dict[str, Config], out: Path, launcher: Launcher) -> dict[str, Timing]:
    """Time the networks where the runs will go. Each timing job times them all, and the jobs' mean is returned."""
    notice(f"Timing {count(len(networks), 'network')}.")
    files = [out / "jobs" / f"timing_{key}.yaml" for key in networks]
    for file, config in zip(files, networks.values(), strict=True):
        write_config(file, changed(config, {"optim.scheduler": "constant"}))  # since a plateau would need validations
    answers = [out / "jobs" / f"timing_{number}.json" for number in range(launcher.timing_jobs)]
    gpus = max(map(gpus_of, networks.values()), key=lambda needed: (needed.indices, needed.number))
    imports = modules_to_import(networks.values())
    jobs = []
    for answer in answers:
        command = step_timing.__name__, str(answer), *map(str, files)
        jobs.append(Job("timing", command, answer.with_suffix(".log"), gpus, imports=imports))
    with closing(launcher.launch(jobs)) as endings:
        for job, failure in endings:
            if failure:
                raise RunError(f"The networks could not be timed. {failure.message} See {job.log}")

    by_job = [json.loads(answer.read_bytes()) for answer in answers]
    for file in (*files, *answers):
        file.unlink()
    return {
        key: Timing(**{name: statistics.fmean(each[name] for each in found) for name in found[0]})
        for key, found in zip(networks, zip(*by_job, strict=True), strict=True)
    }
