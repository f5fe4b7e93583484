"""The scores on a test split."""

from collections.abc import Callable

from pdegcnn.data.base import Data
from pdegcnn.tasks.base import Task


def score_test(test: Callable[[], object], task: Task, data: object) -> dict[str, float]:
    """`test` runs the Trainer. With data.turned it runs twice, and the scores under rotation are turned/NAME."""
    turned = {}
    if isinstance(data, Data) and data.spec.turned:
        with data.rotated_test_split():
            task.prefix = "turned/"
            test()
        turned, task.prefix = task.scores, ""
    test()
    return task.scores | turned
