"""terms.json: what a sweep measured and chose before its runs, so that it never does so twice."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdegcnn.common.files import read_json, write_json
from pdegcnn.errors import InputError, summarize

FILE_NAME, FORMAT_VERSION = "terms.json", 2  # version 2 only adds keys
TRIALS = "search"  # the folder of the runs that only served to choose a setting


@dataclass(frozen=True)
class Timing:
    """What a network costs, in seconds on the clock `busy_time`."""

    start: float  # of wall time, before the first step
    step: float
    validation: float  # of one case, during training
    scoring: float  # of one case at the end, with all metrics
    slowdown: float = 1.0  # wall time over that clock's, which is above 1 on a machine that was busy


@dataclass(frozen=True)
class Trial:
    """One setting that a search tried."""

    values: dict[str, Any]
    score: float | None  # on validation data; None if its run failed
    chosen: bool


@dataclass
class RowBudget:
    """What the runs of one network, over its seeds and folds, were given."""

    seconds: float | None  # of training, for each run
    trials: list[Trial] = field(default_factory=list)
    runs: list[str] = field(default_factory=list)  # their folders' names
    shared_gpu: bool = False  # whether any ran beside another on its GPU, so that its time is not the network's

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "RowBudget":
        trials = [Trial(**trial) for trial in stored["trials"]]
        return cls(stored["seconds"], trials, list(stored["runs"]), bool(stored.get("shared_gpu")))

    @property
    def decided(self) -> set[str]:
        """The config keys that the sweep set, and not the user."""
        return {key for trial in self.trials for key in trial.values} | ({"steps"} if self.seconds else set())


@dataclass
class SweepBudget:
    """The content of terms.json. Timings and rows are keyed by digests of the config, the code and the data."""

    baseline: list[str] = field(default_factory=list)  # the folders of its runs, since labels may change
    timings: dict[str, Timing] = field(default_factory=dict)
    rows: dict[str, RowBudget] = field(default_factory=dict)
    comparison: dict[str, Any] = field(default_factory=dict)  # what `compare` made of its minutes

    @classmethod
    def read(cls, folder: Path) -> "SweepBudget":
        path = folder / FILE_NAME
        if not path.is_file():
            return cls()
        content = read_json(path, FORMAT_VERSION)
        try:
            timings = {key: Timing(**{k: float(v) for k, v in t.items()}) for key, t in content["timings"].items()}
            rows = {key: RowBudget.from_dict(row) for key, row in content["rows"].items()}
            return cls(list(content["baseline"]), timings, rows, dict(content["comparison"]))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is not a whole record of a sweep's budget. {summarize(error)}") from None

    def write(self, folder: Path) -> None:
        write_json(folder / FILE_NAME, {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)})
