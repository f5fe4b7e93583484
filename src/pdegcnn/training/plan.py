"""Resolves a run before it starts: its config, code and data give a Plan, which everything else only reads."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything

from pdegcnn.common.parts import bind, parameters
from pdegcnn.common.schema import digest, show
from pdegcnn.config.building import build_module, module_keys
from pdegcnn.config.code import UserCode, load_code, user_code
from pdegcnn.config.spec import LABEL_KEYS, Config, result_settings
from pdegcnn.config.trainers import check_settings
from pdegcnn.data.base import Data
from pdegcnn.data.external import ExternalData
from pdegcnn.datasets.notes import WARNING
from pdegcnn.datasets.preprocessing.channels import channel_preference
from pdegcnn.datasets.spec import FILE_KINDS, DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.errors import InputError
from pdegcnn.layers.registry import find_layer
from pdegcnn.models.unused import unused_keys
from pdegcnn.models.weights import read_weights
from pdegcnn.tasks.base import Task
from pdegcnn.tasks.opening import open_task_data
from pdegcnn.tasks.registry import find_task
from pdegcnn.training.folder import RunFolder
from pdegcnn.training.length import TrainingLength, length_of
from pdegcnn.training.provenance import Provenance, code_changes
from pdegcnn.training.stored_data import changed_files, new_preprocessing, reuse_stored_notes, stored_preprocessing

Opener = Callable[[type[Task], DataSpec, int | None, int, StoredPreprocessing | None], Data]


@dataclass(frozen=True)
class Plan:
    config: Config  # with the data's channels and classes
    code: UserCode
    data: Data | ExternalData
    data_identity: str | None  # a hash of the images, labels and split; None if a data.module gives none
    length: TrainingLength
    folder: RunFolder

    @property
    def dataset_key(self) -> str:
        """A key that the runs on one dataset share: `data_identity`, or for a data.module a digest of its paths."""
        if isinstance(self.data, ExternalData):
            return digest([self.config.data.root, *_paths(self.config.data.module)])
        return str(self.data_identity)

    @cached_property
    def unused_keys(self) -> list[str]:
        """The dotted keys that the layer, the architecture and the task do not use, whether or not they are set."""
        of_task = find_task(self.config.task_name).unused_keys()
        if self.config.data.module is not None:  # which may have its own use for them
            arguments, _ = parameters(bind(self.config.data.module, "data.module"))
            of_task = [key for key in of_task if key.removeprefix("data.") not in arguments]
        return [*unused_keys(self.config.model), *of_task]

    def unused_key_warnings(self) -> list[str]:
        """Return a warning for each key that the user set and that has no effect."""
        model, warnings = self.config.model, []
        network = f"the architecture {model.architecture_name}"
        if "model.layer" not in self.unused_keys:
            network += f" with the layer {model.layer}"
        if model.network is not None:
            network = f"model.network={show(model.network)}"
        for key in filter(self.config.is_set, self.unused_keys):
            component = network if key.startswith("model.") else f"the task {self.config.task_name}"
            advice = f" To vary α, use {self.config.data.family}/cde6 as it is." if key == "model.alpha" else ""
            warnings.append(f"{WARNING}{key} has no effect, since {component} does not use it.{advice}")
        return warnings

    def superseded_note(self) -> str | None:
        """Return a note if this is a new run only because the user's code differs from that of an earlier run."""
        if self.folder.begun or self.config.out:
            return None
        others = [folder for folder in RunFolder.with_config(self.config, self.folder.path.parent) if folder.begun]
        if not others:
            return None
        latest = max(others, key=lambda folder: folder.config.stat().st_mtime if folder.has_stored_config else 0)
        changes = code_changes(latest.code or {}, self.code.digests)
        return f"This is a new run, since {changes}. The run of the earlier code stays in {latest.path}."

    def check_folder(self) -> None:
        """Refuse a folder whose run began with another config, other code or other data."""
        folder = self.folder
        folder.check_fits(self.config)
        if not folder.begun:
            return
        began_with = folder.code
        if began_with is not None and began_with != self.code.digests:
            raise InputError(
                f"{folder.path} holds a run of other code: {code_changes(began_with, self.code.digests)}. "
                f"Choose another out=, or restore the code from {folder.path / 'code'}."
            )
        if changes := self._data_changes():
            consequence = "Its result is not that of this data" if folder.result.exists() else "It cannot be resumed"
            raise InputError(
                f"The data has changed since the run in {folder.path} began: {changes}. "
                f"{consequence}. Undo the change, or choose another out=."
            )
        reuse_stored_notes(self.data, folder)

    def _data_changes(self) -> str:
        if changes := changed_files(self.data, self.folder):
            return changes
        if isinstance(self.data, Data) and not self.config.data.root:  # generated, so its config is all there is to it
            return ""
        provenance = Provenance.read(self.folder.path)
        stored = provenance._asdict() if provenance else self.folder.intact_result() or {}
        began_with = stored.get("data_identity")
        if began_with and self.data_identity and began_with != self.data_identity:
            return "data.module has another identity" if self.config.data.module else "its images or labels differ"
        return ""


def _paths(part: Any) -> list[str]:
    if isinstance(part, dict | list):
        return [path for item in (part.values() if isinstance(part, dict) else part) for path in _paths(item)]
    return [part] if isinstance(part, str) and Path(part).is_absolute() else []


def make_plan(
    requested: Config, sweep_folder: Path | None = None, name_parts: Sequence[str] = (), opener: Opener = open_task_data
) -> Plan:
    """Load a config's code, open its data and find its folder. Nothing is written, and `requested` is not changed.

    A run of a sweep lies in `sweep_folder`, and has `name_parts` in its name.
    """
    check_settings(requested.trainer)
    load_code(requested)
    if requested.model.network is None:
        find_layer(requested.model.layer)  # before the data is read, which may take long
    task, code = find_task(requested.task_name), user_code(requested)
    requested = replace(requested, out=None if sweep_folder else requested.out, module_keys=module_keys(requested))
    seed_everything(requested.seed, verbose=False)

    def plan_on(data: Data | ExternalData, identity: str | None) -> Plan:
        config = _fit_to_data(requested, data)
        folder = RunFolder.of(config, sweep_folder, *name_parts, code=code.digests)
        return Plan(config, code, data, identity, length_of(config, data), folder)

    if requested.data.module is not None:
        module = build_module(requested)
        external = ExternalData(module, task.dense)  # which runs `setup`, where the module may learn its identity
        identity = getattr(module, "identity", None)
        return plan_on(external, digest(identity) if isinstance(identity, str) and identity else None)

    stored = stored_preprocessing(requested, sweep_folder)
    data = _open(requested, sweep_folder, stored, opener)
    plan = plan_on(data, _data_identity(requested, data))
    if stored and not plan.folder.begun:  # the code or the data's classes have changed, so this is a new run
        data = _open(requested, sweep_folder, {}, opener)
        return plan_on(data, _data_identity(requested, data))
    return plan


def _data_identity(config: Config, data: Data) -> str:
    settings = result_settings(config.as_dict())
    label_settings = {key: value for key, value in settings.items() if key.startswith(LABEL_KEYS) and value is not None}
    return digest([data.identity, label_settings]) if label_settings else data.identity


def _open(config: Config, sweep_folder: Path | None, stored: dict[int, StoredPreprocessing], opener: Opener) -> Data:
    """Open the data. Reuse an existing run's preprocessing if the number of channels matches.

    `stored` maps each existing run's number of channels to its preprocessing.
    """
    read = partial(opener, find_task(config.task_name), config.data)
    channels = config.model.in_channels
    if channels not in stored:
        try:
            fresh = read(_requested_channels(config), config.seed, new_preprocessing(config, sweep_folder))
        except InputError:
            if len(stored) != 1:
                raise
            (channels,) = stored  # its preprocessing may accept files that a new run would refuse
        else:
            channels = fresh.channels
            if channels not in stored:
                return fresh
    return read(channels, config.seed, stored[channels])


def _requested_channels(config: Config) -> int | None:
    """Return how many channels to read, or None for as many as the images have.

    Grey images are read as colour for weights that were trained on colour. A `model.network` gets what it is made for.
    """
    if config.data.kind not in FILE_KINDS or config.model.network is not None:
        return config.model.in_channels
    preferred = channel_preference(config.model.in_channels, config.model.dimensions)
    if config.weights and preferred is None:
        with suppress(InputError):  # bad weights are reported when they are loaded
            return 3 if read_weights(config.weights).spec.in_channels == 3 else None
    return preferred


def _fit_to_data(requested: Config, data: Data | ExternalData) -> Config:
    """Return a copy of the config whose network has the inputs and outputs that the data needs."""
    config = copy.deepcopy(requested)
    source = f"data.module={show(config.data.module)}" if config.data.module else f"data.root={config.data.root}"
    if "train" not in data.splits:
        raise InputError(f"{source} has no training images.")
    if len(data.facts.classes) == 1 and find_task(config.task_name).activation == "softmax":
        raise InputError(f"{source} has only the class {data.facts.classes[0]}.")
    if isinstance(data, Data):
        config.model.in_channels = data.channels
    elif config.task:  # without that key, a data.module must fit model.in_channels as it is
        config.model.in_channels = data.splits["train"]["image"].shape[1]
    find_task(config.task_name).adapt_model(config.model, data.facts)
    return config
