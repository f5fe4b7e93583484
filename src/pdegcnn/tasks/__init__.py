"""Tasks: what is learned, and how it is scored. base.py has the interface, and each task has a file or folder.

They are imported on first use, so that reading a config needs no Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdegcnn.tasks.base import Task as Task
    from pdegcnn.tasks.classification import Classification as Classification
    from pdegcnn.tasks.segmentation import Segmentation as Segmentation


def __getattr__(name: str) -> Any:
    """Return `Task`, or a built-in task by its class's name."""
    if name == "Task":
        return import_module("pdegcnn.tasks.base").Task
    if name[0].isupper():
        for task in import_module("pdegcnn.tasks.registry").built_in_tasks():
            if task.__name__ == name:
                return task
    raise AttributeError(f"module 'pdegcnn.tasks' has no attribute {name!r}")
