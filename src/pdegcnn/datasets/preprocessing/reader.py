"""The preprocessing of a dataset's images. Weights store it, so that new files are read as those in training were."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.grid import Grid, disagreement
from pdegcnn.datasets.files.raster import Raster, unstacked, upright
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.preprocessing import channels as channel
from pdegcnn.datasets.preprocessing.channels import Channels
from pdegcnn.datasets.preprocessing.intensity import (
    WHOLE,
    Levels,
    ValueRange,
    decide_levels,
    measure,
    missing_in,
    override_levels,
    percentile_range,
    report_missing,
    rescale,
)
from pdegcnn.datasets.preprocessing.spacing import check_resampled, decide_spacing, isotropic_shape, report_spacing
from pdegcnn.datasets.rules import Rules
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

_CT = (-1000.0, 1000.0)  # from air to dense bone, in Hounsfield units


class ImageInfo(NamedTuple):
    """What the survey keeps of each image, to decide on the preprocessing."""

    size: tuple[int, ...]  # (H, W) as stored, or (D, H, W)
    channels: int
    alpha: bool
    varied_alpha: bool  # whether alpha has so many levels that it may be a fourth channel
    orientation: int
    extent: ValueRange
    grid: Grid | None
    plane: Grid | None
    ct: dict[int, tuple[float, float]]  # the range of most values, for each channel that is said to be CT

    @classmethod
    def of(cls, raster: Raster, picked: Channels | None = None, ct: Sequence[int] = ()) -> "ImageInfo":
        """Describes a raster. `picked` is data.channels, and `ct` has the channels that dataset.json calls CT."""
        pixels, alpha = raster.pixels, raster.alpha
        height, width, found = pixels.shape
        varied = alpha is not None and len(np.unique(alpha[:: max(1, height // 64)])) > 16
        ct = ct or ([0] if raster.ct else [])
        ranges = {n: percentile_range(pixels[..., n]) or _range_of(pixels[..., n : n + 1]) for n in ct if n < found}
        if picked and channel.convertible(found, alpha is not None, picked):
            pixels = channel.select(pixels, alpha, picked)
        size = raster.grid.shape if raster.grid else (height, width)
        geometry = raster.grid, raster.plane
        return cls(size, found, alpha is not None, varied, raster.orientation, measure(pixels), *geometry, ranges)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """A pixel's or voxel's sides in millimetres, if the file states them."""
        if self.plane and self.plane.spacing:
            return tuple(np.delete(self.plane.spacing, self.plane.shape.index(1)).tolist())
        return self.grid.spacing if self.grid and not self.grid.cine else None


def decode_channels(paths: Sequence[Path], dimensions: int = 2) -> Raster:
    """Decodes one image, from one file or from a file for each channel."""
    first, *others = (decode(path, dimensions) for path in paths)
    for path, other in zip(paths[1:], others, strict=True):
        both = f"{path} and {paths[0]} are channels of one image"
        if other.pixels.shape[:2] != first.pixels.shape[:2] or (
            first.grid is None and other.pixels.dtype != first.pixels.dtype
        ):
            raise InputError(f"{both}, but differ in size or type.")
        if first.grid and other.grid and (other.grid.shape != first.grid.shape or disagreement(other.grid, first.grid)):
            raise InputError(f"{both}, but lie on different grids.")
    if not others:
        return first
    return replace(first, pixels=np.dstack([r.pixels for r in (first, *others)]), alpha=None, indices=None)


@dataclass
class Reader:
    """Turns a decoded file into a network's input."""

    channels: Channels
    levels: Levels = field(default_factory=dict)
    each_image: bool = False  # whether every image is stretched by its own range instead
    exif: str = "apply"
    dimensions: int = 2
    spacing: float | None = None  # the isotropic voxel size that volumes are resampled to, in millimetres
    windows: list[list[float] | None] = field(default_factory=list)  # fixed ranges for some channels, such as CT
    time: str = "refuse"  # or "depth", to take a time series for a volume
    rules: Rules = field(default_factory=Rules)

    def resamples(self, grid: Grid) -> bool:
        """Returns whether the voxel size that a volume states is used."""
        if grid.cine and self.rules.check_dicom_geometry:
            return False
        return self.rules.use_sidecar_spacing or not grid.from_sidecar

    def isotropic_size(self, grid: Grid | None, name: object) -> tuple[int, ...] | None:
        """Returns a volume's size after resampling to isotropic voxels, or None for an image."""
        if grid is None or not self.resamples(grid):
            return grid and grid.shape
        check_resampled(grid, self.spacing, name)
        return isotropic_shape(grid, self.spacing)

    def check_geometry(self, grid: Grid | None, name: object) -> None:
        """Raises if a file's slices are no regular volume."""
        if grid is None:
            return
        if grid.fault and self.rules.check_dicom_geometry:
            raise InputError(f"{name} {grid.fault}")
        time_series = (grid.time_series and self.rules.refuse_time_series) or (
            grid.cine and self.rules.check_dicom_geometry
        )
        if time_series and self.time != "depth":
            raise InputError(f"{name} is a time series, by its own tags. data.time=depth takes it for a volume.")

    def orient(self, pixels: np.ndarray, orientation: int) -> np.ndarray:
        """Applies an EXIF orientation to [H, W, ...], unless data.exif=ignore."""
        return upright(pixels, orientation if self.exif == "apply" else 1)

    def pixels(self, raster: Raster, name: object) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the normalised image [H, W, C], and a mask [H, W] of its missing pixels if it has any.

        A volume has a depth axis first, and is not resampled yet.
        """
        found = raster.pixels.shape[2]
        if not channel.convertible(found, raster.alpha is not None, self.channels):
            raise InputError(f"{name} {channel.mismatch(found, self.channels)}")
        self.check_geometry(raster.grid, name)
        pixels = self.orient(channel.select(raster.pixels, raster.alpha, self.channels), raster.orientation)
        missing = missing_in(pixels)
        if not self.each_image:
            pixels = rescale(pixels, *self.levels["float" if pixels.dtype.kind == "f" else pixels.dtype.name])
        elif raster.grid or self.windows:  # whose channels are scans of their own
            windowed = zip(np.dsplit(pixels, pixels.shape[2]), chain(self.windows, repeat(None)), strict=False)
            planes = [
                rescale(plane, *(window or percentile_range(plane) or _range_of(plane))) for plane, window in windowed
            ]
            pixels = np.dstack([p if p.dtype.kind == "f" else p / np.float32(np.iinfo(p.dtype).max) for p in planes])
        else:
            pixels = rescale(pixels, *_range_of(pixels))
        pixels = unstacked(channel.convert(pixels, channel.width(self.channels)), raster.grid)
        return pixels, None if missing is None else unstacked(np.asarray(missing.any(2)), raster.grid)

    def as_json(self) -> dict[str, Any]:
        """Returns what DatasetFacts.reading stores. The rules have a field of their own there."""
        return {name: value for name, value in asdict(self).items() if name != "rules"}

    @classmethod
    def from_facts(cls, facts: DatasetFacts, channels: int) -> "Reader":
        """Returns the stored reader. Weights without one know only 8-bit images, of that many channels."""
        stored = facts.reading or {"channels": channels, "levels": {"uint8": WHOLE["uint8"]}}
        reader = cls(**stored, rules=Rules(**facts.dataset_rules))
        reader.channels = channel.parse_channels(reader.channels)
        reader.levels = {kind: [float(black), float(white)] for kind, (black, white) in reader.levels.items()}
        return reader


def _range_of(pixels: np.ndarray) -> tuple[float, float]:
    _, black, white, _ = measure(pixels)
    return (black, white) if black <= white else (0, 1)


def decide_reader(
    headers: dict[str, ImageInfo],
    spec: DataSpec,
    known: Reader | None,
    preferred: int | None,
    notes: list[str],
    rules: Rules | None = None,
) -> Reader:
    """Decides the preprocessing from all images' headers, by name, and appends to the notes.

    `known` is the reader of trained weights, and `preferred` a number of channels to convert to if possible.
    `rules` are for a new reader, since a known one has its own.
    """
    channels = _decide_channels(headers, spec, known, preferred, notes)
    if isinstance(channels, int):
        if varied := [
            name for name, header in headers.items() if header.varied_alpha and channels != header.channels + 1
        ]:
            notes.append(
                f"{WARNING}the alpha channel of {list_in_words(varied)} is left out, though it varies as a signal "
                f"does. data.channels={headers[varied[0]].channels + 1} trains on it."
            )
        if channels == 1 and spec.channels is None and not known and any(h.channels == 3 for h in headers.values()):
            notes.append("Colour images are read as grey, since model.in_channels is 1.")
    extents = {name: header.extent for name, header in headers.items()}
    keyed = (spec.black_level, spec.white_level) != (None, None)
    if keyed and spec.levels == "image":
        raise InputError(
            "data.levels=image takes each image's own range, so data.white_level and black_level cannot be set."
        )
    slices = all(h.plane and h.plane.affine is not None and h.extent.kind != "uint8" for h in headers.values())
    # Scanners' units differ from scan to scan, so each is stretched by its own range.
    before = known or Reader(channels, each_image=spec.dimensions == 3 or slices, rules=rules or Rules())
    windows = _windows(headers, channels, spec, known, notes) if before.each_image and not spec.levels else []
    each_image = spec.levels == "image" or bool(windows) or (spec.levels is None and not keyed and before.each_image)
    levels = {} if each_image else decide_levels(extents, spec, before.levels, notes)
    report_missing(extents, notes)
    grids = {name: header.grid for name, header in headers.items() if header.grid}
    if not before.rules.check_dicom_geometry:
        notes += [f"{WARNING}{name} {grid.fault}" for name, grid in grids.items() if grid.fault][:3]
    grids = {name: grid for name, grid in grids.items() if before.resamples(grid) and spec.kind != "classes"}
    spacing = decide_spacing(grids, spec.spacing or before.spacing)
    if known or spec.spacing or spec.kind == "cases":  # else the masks may yet ask for a finer grid
        report_spacing(grids, spacing, notes)
    exif, time = spec.exif or before.exif, spec.time or before.time
    return Reader(channels, levels, each_image, exif, spec.dimensions, spacing, windows, time, before.rules)


def _windows(
    headers: dict[str, ImageInfo], channels: Channels, spec: DataSpec, known: Reader | None, notes: list[str]
) -> list[list[float] | None]:
    """Returns one window for the whole dataset for each channel that is called CT, and None for the others.

    nnU-Net's "CT" names a normalisation, and is also given to PET. So only values that look like Hounsfield units get
    the usual window, and any other channel gets the range of its own values.
    """
    if known:
        windows = list(known.windows)
    else:
        windows = []
        for number in channels if isinstance(channels, list) else range(channels):
            ranges = [header.ct[number] for header in headers.values() if number in header.ct]
            if len(ranges) < len(headers):
                windows.append(None)
            else:
                own = [min(low for low, _ in ranges), max(high for _, high in ranges)]
                windows.append(list(_CT) if _is_hounsfield(own) else own)
    present = {index: window for index, window in enumerate(windows) if window}
    if not present:
        return []
    # The keys are for the channels in Hounsfield units, if there are any. Stored windows may have them already.
    keyed = [index for index, window in present.items() if _is_hounsfield(window)] or list(present)
    if not known or not any(_has_levels(window, spec) for window in present.values()):
        for index in keyed:
            windows[index] = override_levels(spec, *present[index])
    if not known:
        spans = list_in_words((f"{window[0]:.4g} to {window[1]:.4g}" for window in windows if window), 8)
        notes.append(
            f"The dataset says that it is CT, so such a channel has one window in all scans: {spans}. A narrower one "
            "shows soft tissue better (data.black_level, data.white_level, data.levels)."
        )
    return windows


def _is_hounsfield(window: list[float]) -> bool:
    """Returns whether a range reaches down to fat or air, and up no further than bone or metal."""
    return window[0] < -50 and window[1] < 5000


def _has_levels(window: list[float], spec: DataSpec) -> bool:
    return spec.black_level in (None, window[0]) and spec.white_level in (None, window[1])


def _decide_channels(
    headers: dict[str, ImageInfo], spec: DataSpec, known: Reader | None, preferred: int | None, notes: list[str]
) -> Channels:
    """Returns data.channels, else the known channels, else the preferred ones, else all that there are."""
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
