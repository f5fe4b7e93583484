"""The runs of a sweep, which are all checked before any starts."""

from collections import deque
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pdegcnn.common.console import notice
from pdegcnn.common.process_state import preserve_process_state
from pdegcnn.common.schema import digest
from pdegcnn.data.base import Data
from pdegcnn.data.folders import FolderData
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import DataRecord, StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.sweeps.grid import REPLICATE_KEYS, GridPoint
from pdegcnn.sweeps.worker import Failure
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.training.dry_run import check_plan
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.plan import make_plan


@dataclass
class SweepRun:
    """What a sweep keeps of a run's `Plan`, which would hold its images in memory."""

    point: GridPoint  # whose config has the channels and classes of the data
    folder: RunFolder
    epochs: int
    code: dict[str, str]  # the digests of the user's source files
    identity: str  # a key that the runs on one dataset share
    data_identity: str | None  # a digest of its images, labels and split, if that is known
    data: DataRecord | None  # its cases, if they come from files
    sizes: dict[str, int]  # how many cases each split has, or 0 if that is not known
    groups: dict[str, int]  # likewise, how many independent groups of cases
    scoring_batch_size: int
    notes: list[str]  # on its data
    unused_keys: set[str]  # the config keys that have no effect on it
    trial_code: dict[str, str] = field(default_factory=dict)  # as `code`, of the settings that its row searches
    failure: Failure | None = None

    def stored_key(self, key: str, stored: Container[str]) -> str:
        """Return `key` tied to this run's code and data, so that its entry in terms.json serves no others.

        An entry of `stored` that has the bare key was written without that tie, and is taken as it is.
        """
        if key in stored:
            return key
        return f"{key}_{digest([self.code | self.trial_code, self.identity, self.data_identity], 8)}"

    @property
    def state(self) -> str:
        if self.failure:
            return "failed"
        if self.folder.result.exists():
            return "finished" if self.folder.finished else "damaged"
        return "interrupted" if self.folder.begun else "not run"


class DataCache:
    """Opens a dataset once for all the runs that read it alike."""

    def __init__(self) -> None:
        self._opened: deque[tuple[Any, Data]] = deque(maxlen=6)  # only a few, since each holds its images

    def open(
        self, task: type[Task], spec: DataSpec, channels: int | None, seed: int, known: StoredPreprocessing | None
    ) -> Data:
        key = task, spec, channels, known
        for other, data in self._opened:
            if other == key:
                return data
        data = open_task_data(task, spec, channels, seed, known)
        self._opened.append((key, data))
        return data


class Checker:
    """Checks runs as far as that goes without training, and finds their folders. Nothing is written.

    A network is tried on one batch once for all its seeds, folds and learning rates.
    """

    def __init__(self) -> None:
        self._datasets = DataCache()
        self._records: WeakKeyDictionary[FolderData, DataRecord] = WeakKeyDictionary()
        self._unused_keys: dict[str, set[str]] = {}  # of each network that was tried
        self._said: set[str] = set()

    @preserve_process_state()
    def __call__(self, points: Sequence[GridPoint], out: Path) -> list[SweepRun]:
        return [self._check(point, out) for point in points]

    def say_once(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                notice(note)

    def _check(self, point: GridPoint, out: Path) -> SweepRun:
        try:
            plan = make_plan(point.config, out, point.details, self._datasets.open)
            network = plan.config.fingerprint(*REPLICATE_KEYS, "steps", "optim.lr")
            if network not in self._unused_keys:
                check_plan(plan)
                self._unused_keys[network] = set(plan.unused_keys)
                self.say_once(plan.unused_key_warnings())
        except InputError as error:
            raise InputError(f"{point.label}: {error}") from None
        plan.check_folder()
        config, data = plan.config, plan.data
        cases = data.cases if isinstance(data, Data) else {}
        return SweepRun(
            GridPoint(config, point.details),
            plan.folder,
            plan.length.epochs,
            plan.code.digests,
            plan.dataset_key,
            plan.data_identity,
            data=self._record(data) if isinstance(data, FolderData) else None,
            sizes={split: len(cases.get(split, ())) for split in data.splits},
            groups={split: len({case.group for case in cases.get(split, ())}) for split in data.splits},
            scoring_batch_size=data.scoring_batch_size if isinstance(data, Data) else config.data.batch_size,
            notes=data.notes,
            unused_keys=self._unused_keys[network],
        )

    def _record(self, data: FolderData) -> DataRecord:
        """Return one record for all the runs on this data, since it lists every case."""
        if data not in self._records:
            self._records[data] = data.survey.record
        return self._records[data]
