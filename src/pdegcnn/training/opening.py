"""Opens a run's data, and fits the config's channels and classes to it."""

from contextlib import suppress
from pathlib import Path

from pdegcnn.common.schema import show
from pdegcnn.config.building import build_module
from pdegcnn.config.spec import Config
from pdegcnn.data.base import Data
from pdegcnn.data.catalog import open_data
from pdegcnn.data.outside import OutsideData
from pdegcnn.errors import InputError
from pdegcnn.models.weights import read_weights
from pdegcnn.sets.known import Known
from pdegcnn.sets.reading.channels import preference
from pdegcnn.training.continuity import earlier_reading
from pdegcnn.training.folder import RunFolder


def open_for(config: Config, data: Data | OutsideData | None, parent: Path | None) -> Data | OutsideData:
    """`data` is what another run has opened, which serves again if this one would read it alike."""
    if config.data.module is not None:
        data = data or OutsideData(build_module(config.data), config.model)
    else:
        data = _open_files(config, data if isinstance(data, Data) else None, parent)
    _adopt_classes(config, data)
    return data


def _open_files(config: Config, data: Data | None, parent: Path | None) -> Data:
    """A run that has begun keeps its reading.

    The classes and the channels are part of its folder's name, so it is looked for again as each becomes known.
    """

    def earlier() -> Known | None:
        return earlier_reading(config, RunFolder.within(parent, config) if parent else RunFolder.of(config))

    def read_as(known: Known) -> Data:
        if data is not None and known in (data.known, Known.of(data.facts, data.channels)):
            return data
        return open_data(config.data, config.model.in_channels, config.seed, known)

    if known := earlier():
        return read_as(known)
    if data is None or data.known:
        data = open_data(config.data, _asked_channels(config), config.seed)
    _adopt_classes(config, data)
    if known := earlier():
        return read_as(known)
    config.model.in_channels = data.channels
    return read_as(known) if (known := earlier()) else data


def _asked_channels(config: Config) -> int | None:
    """Grey images keep the stem of colour weights, and an outside network keeps the channels that it was made for."""
    if config.data.kind in ("synthetic", "rotnist") or config.model.network is not None:
        return config.model.in_channels
    preferred = preference(config.model.in_channels, config.model.dimensions)
    if config.weights and preferred is None:
        with suppress(InputError):  # which starting from them reports
            return 3 if read_weights(config.weights).spec.in_channels == 3 else None
    return preferred


def _adopt_classes(config: Config, data: Data | OutsideData) -> None:
    source = f"data.module={show(config.data.module)}" if config.data.module else f"data.root={config.data.root}"
    if "train" not in data.splits:
        raise InputError(f"{source} has no training images.")
    if names := data.facts.get("classes"):
        if len(names) < 2:
            raise InputError(f"{source} has only the class {names[0]}.")
        setattr(config.model, "classes" if config.model.task == "classification" else "mask_classes", len(names))
