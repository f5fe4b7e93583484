"""The decision on a set's images. Weights store it, so that new files are read as those in training were."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.data.files.decode import decode
from pdegcnn.data.files.raster import Raster, upright
from pdegcnn.data.notes import WARNING, count, some
from pdegcnn.data.reading import channels as channel
from pdegcnn.data.reading.channels import Channels
from pdegcnn.data.reading.levels import (
    WHOLE,
    Extent,
    Levels,
    decide_levels,
    measure,
    missing_in,
    report_missing,
    rescale,
)
from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError


class Header(NamedTuple):
    """What is kept of each image to decide on the set."""

    size: tuple[int, int]  # (H, W) as stored
    channels: int
    alpha: bool
    busy_alpha: bool  # whether it has as many levels as a signal would
    orientation: int
    extent: Extent

    @classmethod
    def of(cls, raster: Raster, picked: Channels | None = None) -> "Header":
        pixels, alpha = raster.pixels, raster.alpha
        height, width, found = pixels.shape
        busy = alpha is not None and len(np.unique(alpha[:: max(1, height // 64)])) > 16
        if picked and channel.convertible(found, alpha is not None, picked):
            pixels = channel.select(pixels, alpha, picked)
        return cls((height, width), found, alpha is not None, busy, raster.orientation, measure(pixels))


def decode_channels(paths: Sequence[Path]) -> Raster:
    """One image, from one file or from a file for each channel."""
    first, *others = map(decode, paths)
    for path, other in zip(paths[1:], others, strict=True):
        if other.pixels.shape[:2] != first.pixels.shape[:2] or other.pixels.dtype != first.pixels.dtype:
            raise InputError(f"{path} and {paths[0]} are channels of one image, but differ in size or type.")
    return Raster(np.dstack([r.pixels for r in (first, *others)]), None, first.orientation) if others else first


@dataclass
class Reader:
    channels: Channels
    levels: Levels = field(default_factory=dict)
    each_image: bool = False  # whether every image is stretched by its own range instead
    exif: str = "apply"

    def turn(self, pixels: np.ndarray, orientation: int) -> np.ndarray:
        return upright(pixels, orientation if self.exif == "apply" else 1)

    def pixels(self, raster: Raster, name: object) -> tuple[np.ndarray, np.ndarray | None]:
        """[H, W, C] for `to_tensor`, and [H, W] that is true where the file has no data, if it has such pixels."""
        found = raster.pixels.shape[2]
        if not channel.convertible(found, raster.alpha is not None, self.channels):
            raise InputError(f"{name} {channel.mismatch(found, self.channels)}")
        pixels = self.turn(channel.select(raster.pixels, raster.alpha, self.channels), raster.orientation)
        missing = missing_in(pixels)
        if self.each_image:
            _, black, white, _ = measure(pixels)
            black, white = (black, white) if black <= white else (0, 1)
        else:
            black, white = self.levels["float" if pixels.dtype.kind == "f" else pixels.dtype.name]
        pixels = channel.convert(rescale(pixels, black, white), channel.width(self.channels))
        return pixels, None if missing is None else np.asarray(missing.any(2))

    @classmethod
    def from_facts(cls, facts: dict[str, Any], channels: int) -> "Reader":
        """The first release stored no reading, and took each type for its whole range."""
        if stored := facts.get("reading"):
            levels = {kind: [float(black), float(white)] for kind, (black, white) in stored["levels"].items()}
            return cls(channel.parse_channels(stored["channels"]), levels, bool(stored["each_image"]), stored["exif"])
        return cls(channels, dict(WHOLE) if facts.get("data") in ("masks", "classes") else {"uint8": WHOLE["uint8"]})


def decide_reader(
    headers: dict[str, Header], spec: DataSpec, known: Reader | None, preferred: int | None, notes: list[str]
) -> Reader:
    """`known` is how a trained network reads, and `preferred` the number of channels to convert to if that can be."""
    channels = _decide_channels(headers, spec, known, preferred, notes)
    if isinstance(channels, int):
        if busy := [name for name, header in headers.items() if header.busy_alpha and channels != header.channels + 1]:
            notes.append(
                f"{WARNING}the alpha channel of {some(busy)} is left out, though it varies as a signal does. "
                f"data.channels={headers[busy[0]].channels + 1} trains on it."
            )
        if channels == 1 and spec.channels is None and not known and any(h.channels == 3 for h in headers.values()):
            notes.append("Colour images are read as grey, since model.in_channels is 1.")
    extents = {name: header.extent for name, header in headers.items()}
    keyed = (spec.black_level, spec.white_level) != (None, None)
    if keyed and spec.levels == "image":
        raise InputError(
            "data.levels=image takes each image's own range, so data.white_level and black_level cannot be set."
        )
    each_image = spec.levels == "image" or (spec.levels is None and not keyed and bool(known and known.each_image))
    levels = {} if each_image else decide_levels(extents, spec, known.levels if known else {}, notes)
    report_missing(extents, notes)
    return Reader(channels, levels, each_image, spec.exif or (known.exif if known else "apply"))


def _decide_channels(
    headers: dict[str, Header], spec: DataSpec, known: Reader | None, preferred: int | None, notes: list[str]
) -> Channels:
    if spec.channels is not None:
        given = channel.parse_channels(spec.channels)
        if known and channel.width(given) != channel.width(known.channels):
            taken = channel.width(known.channels)
            raise InputError(
                f"data.channels gives {count(channel.width(given), 'channel')}, but the network takes {taken}."
            )
        return given
    if known:
        return known.channels
    if preferred and all(channel.convertible(h.channels, h.alpha, preferred) for h in headers.values()):
        return preferred
    found = channel.guess_channels({name: header.channels for name, header in headers.items()}, notes)
    if found not in (1, 3) or preferred:
        notes.append(f"The images have {count(found, 'channel')}, and the network takes them all (data.channels).")
    return found
