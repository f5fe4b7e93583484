"""Tasks by name."""

import functools
import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from pdegcnn.common.plugins import find_plugin, load_installed
from pdegcnn.common.registry import Registry
from pdegcnn.errors import InputError
from pdegcnn.tasks.base import Task

TaskClass = TypeVar("TaskClass", bound=type[Task])

TASKS: Registry[type[Task]] = Registry("task")


def register_task(name: str) -> Callable[[TaskClass], TaskClass]:
    """Make a subclass of `pdegcnn.tasks.Task` usable as `task=NAME`."""
    TASKS.check_name(name)

    def register(task: TaskClass) -> TaskClass:
        if not (isinstance(task, type) and issubclass(task, Task)):
            raise InputError(f"The task '{name}' must be a subclass of pdegcnn.tasks.Task.")
        if task.higher_is_better.get(getattr(task, "headline", "")) is None:
            raise InputError(
                f"The task '{name}' must name its main score and say which way that is better, "
                "as in headline = 'mae' and higher_is_better = {'mae': False}."
            )
        if not task.__module__.startswith("pdegcnn."):
            built_in_tasks()  # so that a plugin cannot take one of their names
        TASKS.add(name, task, task)
        task.name = name
        return task

    return register


@functools.cache
def built_in_tasks() -> list[type[Task]]:
    """Import every module of this folder, so that a new task needs no line elsewhere."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
    return [TASKS[name] for name in sorted(TASKS) if TASKS.is_built_in(name)]


def all_tasks() -> dict[str, type[Task]]:
    built_in_tasks()
    load_installed()
    return dict(sorted(TASKS.items()))


def find_task(name: str | None) -> type[Task]:
    built_in_tasks()
    return find_plugin(TASKS, str(name))
