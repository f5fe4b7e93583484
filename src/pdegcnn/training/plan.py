"""A run is settled once: its config and its data give a plan, and everything after that only reads the plan."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything

from pdegcnn.common.plugins import load_files
from pdegcnn.common.schema import digest, show
from pdegcnn.config.building import build_module
from pdegcnn.config.spec import LABEL_KEYS, Config, essentials
from pdegcnn.config.trainers import check_settings
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.datasets.preprocessing.channels import preference
from pdegcnn.datasets.spec import FILE_KINDS, DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.layers.registry import find_layer
from pdegcnn.models.weights import read_weights
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.tasks.registry import find_task
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.length import Length, length_of
from pdegcnn.training.stored_data import earlier_readings

Opener = Callable[[type[Task], DataSpec, int | None, int, StoredPreprocessing | None], Data]


@dataclass(frozen=True)
class Plan:
    config: Config  # with the data's channels and classes
    data: Data | ExternalData
    length: Length
    folder: RunFolder

    @property
    def identity(self) -> str:
        """Runs with the same one are scored on the same task. Of somebody else's module only the paths are known."""
        settings = essentials(self.config.as_dict())
        if isinstance(self.data, ExternalData):
            return digest([settings["data.root"], *_paths(self.config.data.module)])
        labels = {key: value for key, value in settings.items() if key.startswith(LABEL_KEYS) and value is not None}
        return digest([self.data.identity, labels]) if labels else self.data.identity


def _paths(part: Any) -> list[str]:
    if isinstance(part, dict | list):
        return [path for item in (part.values() if isinstance(part, dict) else part) for path in _paths(item)]
    return [part] if isinstance(part, str) and Path(part).is_absolute() else []


def make_plan(
    asked: Config, parent: Path | None = None, details: Sequence[str] = (), opener: Opener = open_task_data
) -> Plan:
    """Nothing is written, and `asked` is left as it is.

    A run of a sweep lies in the folder `parent`, and has `details` in its name.
    """
    check_settings(asked.trainer)
    load_files(asked.plugins)
    if asked.model.network is None:
        find_layer(asked.model.layer)  # before the data is read, which may take long
    task = find_task(asked.task_name)
    seed_everything(asked.seed, verbose=False)

    def plan_on(data: Data | ExternalData) -> Plan:
        config = _fitted(asked, data)
        return Plan(config, data, length_of(config, data), RunFolder.of(config, parent, *details))

    if asked.data.module is not None:
        return plan_on(ExternalData(build_module(asked.data), task.dense))
    earlier = earlier_readings(asked, parent)
    plan = plan_on(_open(asked, earlier, opener))
    if earlier and not plan.folder.begun:  # the data has other classes by now, so this is another run
        return plan_on(_open(asked, {}, opener))
    return plan


def _open(config: Config, earlier: dict[int, StoredPreprocessing], opener: Opener) -> Data:
    """A run that has begun keeps its reading. `earlier` has those of such runs, by their channels."""
    read = partial(opener, find_task(config.task_name), config.data)
    channels = config.model.in_channels
    if channels not in earlier:
        try:
            fresh = read(_asked_channels(config), config.seed, None)
        except InputError:
            if len(earlier) != 1:
                raise
            (channels,) = earlier  # an earlier release may have taken what this one refuses
        else:
            if (channels := fresh.channels) not in earlier:
                return fresh
    return read(channels, config.seed, earlier[channels])


def _asked_channels(config: Config) -> int | None:
    """Grey images keep the stem of colour weights, and an outside network keeps the channels that it was made for."""
    if config.data.kind not in FILE_KINDS or config.model.network is not None:
        return config.model.in_channels
    preferred = preference(config.model.in_channels, config.model.dimensions)
    if config.weights and preferred is None:
        with suppress(InputError):  # which starting from them reports
            return 3 if read_weights(config.weights).spec.in_channels == 3 else None
    return preferred


def _fitted(asked: Config, data: Data | ExternalData) -> Config:
    config = copy.deepcopy(asked)
    source = f"data.module={show(config.data.module)}" if config.data.module else f"data.root={config.data.root}"
    if "train" not in data.splits:
        raise InputError(f"{source} has no training images.")
    if len(data.facts.classes) == 1 and find_task(config.task_name).activation == "softmax":
        raise InputError(f"{source} has only the class {data.facts.classes[0]}.")
    if isinstance(data, Data):
        config.model.in_channels = data.channels
    elif config.task:
        config.model.in_channels = data.splits["train"]["image"].shape[1]
    find_task(config.task_name).adapt_model(config.model, data.facts)
    return config
