"""Opens a dataset for a task. If the task cannot take its targets, the error names the tasks that can."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.data.base import Data
from pdegcnn.data.cases import CaseFolder
from pdegcnn.data.catalog import open_data
from pdegcnn.data.folders import FolderData
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError, TargetError
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.registry import all_tasks


def open_task_data(
    task: type[Task],
    spec: DataSpec,
    channels: int | None,
    seed: int = 0,
    known: StoredPreprocessing | None = None,
    trained: DatasetFacts | None = None,
    advise: bool = True,
) -> Data:
    """Return the DataModule that `task` trains on.

    `known` is the preprocessing and split of an earlier run. `trained` is given if that run's weights are evaluated.
    With `advise`, a TargetError names the other tasks that could be meant.
    """
    with naming_other_tasks(task, spec) if advise else nullcontext():
        spec = task.data_spec(spec, trained)
        if spec.kind != CaseFolder.kind:
            return open_data(spec, channels, seed, known)
        options: dict[str, Any] = {"in_channels": channels, "run_seed": seed, "_known": known}
        return task.data_module(task=task, trained=trained, **options, **vars(spec))


@contextmanager
def naming_other_tasks(task: type[Task], spec: DataSpec) -> Iterator[None]:
    try:
        yield
    except TargetError as error:
        able = [f"task={name}" for name, other in all_tasks().items() if other is not task and _can_open(other, spec)]
        if not able:
            raise
        raise TargetError(f"{error}\nThese targets are not for {task.name}. Try {' or '.join(able)}.") from None


def _can_open(task: type[Task], spec: DataSpec) -> bool:
    try:
        data = open_task_data(task, spec, None, advise=False)
    except InputError:
        return False
    # If the user has named a folder of labels, a task that would take it for a class is no help.
    uses_label_files = isinstance(data, FolderData) and any(case.label for case in data.survey.layout.cases)
    return uses_label_files or spec.labels in (None, "none")
