"""What is known about a dataset. Weights store it, so that new images are treated as the training images were."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pdegcnn.errors import InputError


@dataclass
class DatasetFacts:
    task: str | None = None  # set when the weights are saved
    data: str | None = None  # the config's data.kind, or "module" for a DataModule of the user's
    classes: list[str] = field(default_factory=list)  # the names of the classes, or of the network's outputs
    target_channels: int | None = None  # how many numbers a target has, for an image or for a pixel
    regions: dict[str, list[int]] = field(default_factory=dict)  # unions of classes that are scored too
    image_size: int | None = None  # the side that images are resized to, if the task has one output for an image
    field_of_view: float | None = None  # the median diameter of the images' round field of view, in pixels
    rescale: bool = False  # whether new images are resized to that diameter by default
    reading: dict[str, Any] | None = None  # the preprocessing of images, as datasets/preprocessing/reader.py stores it
    labels: dict[str, Any] | None = None  # which values of a mask are which class
    dataset_rules: dict[str, Any] = field(default_factory=dict)  # the settings of datasets/rules.py that are no default
    channel_files: bool = False  # whether each channel of an image has a file of its own
    channel_names: list[str] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)  # plain data of the task's own

    def as_dict(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults, for JSON."""
        defaults = vars(DatasetFacts())
        return {name: value for name, value in dataclasses.asdict(self).items() if value != defaults[name]}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "DatasetFacts":
        known = {name: value for name, value in stored.items() if name in _TYPES and value is not None}
        for name, value in known.items():
            if not isinstance(value, _TYPES[name]):
                raise InputError(f"The stored description of the training data is damaged: {name} is {value!r}.")
        return cls(**known)


_TYPES: dict[str, Any] = {
    **dict.fromkeys(("task", "data"), str),
    **dict.fromkeys(("classes", "channel_names"), list),
    **dict.fromkeys(("regions", "reading", "labels", "dataset_rules", "extra"), dict),
    **dict.fromkeys(("rescale", "channel_files"), bool),
    **dict.fromkeys(("image_size", "target_channels"), int),
    "field_of_view": (int, float),
}
