"""The schema of a config, and what makes two configs the same run."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pdegcnn import upgrade
from pdegcnn.common.schema import digest, flatten, setting
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.models.spec import ModelSpec
from pdegcnn.tasks.spec import OptimSpec

FORMAT_VERSION = 4  # each version only adds keys to the one before

# These keys have no effect on a run's result.
_INCIDENTAL = (
    *("format_version", "out", "label", "set_keys", "wandb.", "data.workers"),
    *("trainer.enable_progress_bar", "trainer.logger", "trainer.max_time", "trainer.profiler"),
)
CLASS_KINDS = ("classes", "rotnist")  # the kinds of data for which the task is classification, unless it is set
LABEL_KEYS = ("data.label_values", "data.void", "data.palette")  # they change what the same mask files mean
FROM_THE_DATA = (  # the keys that `make_plan` fills in
    "module_keys",
    "model.in_channels",
    "model.classes",
    "model.mask_classes",
    "model.out_channels",
    "model.dense_output",
    "model.residual",
)


@dataclass
class WandbSpec:
    mode: str = setting("auto", choices=("auto", "offline", "disabled"))
    project: str = "pdegcnn"
    entity: str | None = None
    group: str | None = None


@dataclass
class Config:
    """docs/configuration.md explains each key. Stored configs rely on the defaults, so those never change."""

    format_version: int = setting(FORMAT_VERSION, 1, FORMAT_VERSION)
    name: str = "run"
    label: str | None = None
    task: str | None = None
    seed: int = setting(0, 0, 2**32 - 1)
    out: str | None = None
    plugins: list[str] = field(default_factory=list)
    budget: float = setting(1.0, high=1000, above=0)
    steps: int | None = setting(None, 1, 10**9)
    test: bool = True
    weights: str | None = None
    keep: str = "last"
    loss: Any = None
    scores: Any = None
    model: ModelSpec = field(default_factory=ModelSpec)
    data: DataSpec = field(default_factory=DataSpec)
    optim: OptimSpec = field(default_factory=OptimSpec)
    trainer: dict[str, Any] = setting({"max_epochs": 60})
    wandb: WandbSpec = field(default_factory=WandbSpec)

    # Not for the user to set. A stored config lists every key, so it needs these to repeat its run.
    set_keys: list[str] = field(default_factory=list)  # the dotted keys from the user's own files and overrides
    module_keys: list[str] = field(default_factory=list)  # those that data.module is given although they are defaults

    def is_set(self, key: str) -> bool:
        """Return whether the user set this dotted key or one within it, even if to its default."""
        return any(f"{each}.".startswith(f"{key}.") for each in self.set_keys)

    @property
    def task_name(self) -> str:
        """The key `task`. If that is not set, the architecture and then the kind of data decide."""
        if self.task:
            return self.task
        if self.model.architecture_name == "segmenter":
            return "segmentation"
        classifies = not self.model.dense or (self.data.module is None and self.data.kind in CLASS_KINDS)
        return "classification" if classifies else "segmentation"

    @property
    def epochs(self) -> int:
        return max(1, round(self.trainer["max_epochs"] * self.budget))

    @property
    def schedule(self) -> OptimSpec:
        """`optim`, with the default decay scaled to end at the same learning rate on any budget."""
        if self.optim.scheduler is not None:
            return self.optim
        return dataclasses.replace(self.optim, gamma=self.optim.gamma ** (self.trainer["max_epochs"] / self.epochs))

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def fingerprint(self, *ignored: str) -> str:
        """Return a hash of the keys that decide the run's result, but for the `ignored` ones."""
        return self.fingerprints(*ignored)[0]

    def fingerprints(self, *ignored: str) -> list[str]:
        """Return today's fingerprint, and the one that an earlier release may have named the folder by."""
        # Only what differs from the defaults counts, so that a key added in a later release changes no fingerprint.
        values = self.as_dict() | {"module_keys": [key for key in self.module_keys if key not in ignored]}
        changed = {key: new for key, (_, new) in differences({}, values).items() if key not in ignored}
        former = upgrade.former_fingerprint_keys(flatten(self.trainer, "trainer."))
        return [digest(keys, 8) for keys in (changed, changed | former)]


_DEFAULTS = flatten(Config().as_dict())


def result_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flat keys that decide a run's result, for comparing runs. A missing key has its default.

    The folds of a data.module differ in data.fold alone here, although only fold 0 is among the `module_keys`.
    """
    flat = _deciding_keys(config)
    return flat | {"module_keys": [key for key in flat["module_keys"] if key != "data.fold"]}


def _deciding_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    flat = _DEFAULTS | flatten(config)
    return {key: value for key, value in flat.items() if not key.startswith(_INCIDENTAL)}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return the old and the new value of each key that makes two configs different runs."""
    before, after = _deciding_keys(old), _deciding_keys(new)
    return {key: (before.get(key), after.get(key)) for key in before | after if before.get(key) != after.get(key)}


def folder_name(config: Config, *details: str, code: str | None = None) -> str:
    """Return NAME_DETAILS_seed=SEED_FINGERPRINT, with a digest of the user's code if the run has any."""
    label = re.sub(r"[^\w.=]+", "-", "_".join([config.name, *details]))[:150].strip("-.")
    if code:
        label += f"_code={code}"
    return f"{label}_seed={config.seed}_{config.fingerprint()}"
