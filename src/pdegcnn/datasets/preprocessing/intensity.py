"""Intensity normalisation: decides which stored values are black and white, and rescales them to [0, 1]."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

Levels = dict[str, list[float]]  # a type of sample → [black, white]
WHOLE: Levels = {"uint8": [0, 255], "uint16": [0, 65535], "float": [0, 1]}
_DEPTHS = (8, 10, 12, 14, 16)  # that cameras have
_FILLS = (-9999, -32767, -32768, -99999, -(2**31))  # what maps and scanners write where they have no data


class ValueRange(NamedTuple):
    """An image's type and range, without the values that only mark missing or dead pixels."""

    kind: str
    low: float
    high: float
    missing: int  # pixels


def missing_in(pixels: np.ndarray) -> np.ndarray | None:
    """Marks NaN, infinities and fill values such as -9999, or returns None if there are none."""
    if pixels.dtype.kind == "u":
        return None
    missing = ~(np.abs(pixels) < np.float64(1e30)) if pixels.dtype.kind == "f" else np.zeros(pixels.shape, bool)
    lowest = pixels.min(where=~missing, initial=0).item()
    if lowest in _FILLS and pixels.min(where=~missing & (pixels != lowest), initial=0) > lowest / 2:
        missing |= pixels == lowest
    return missing if missing.any() else None


def measure(pixels: np.ndarray) -> ValueRange:
    """Returns the type and range of [H, W, C]."""
    kind, missing = "float" if pixels.dtype.kind == "f" else pixels.dtype.name, missing_in(pixels)
    values = pixels if missing is None else pixels[~missing]
    if not values.size:
        return ValueRange(kind, np.inf, -np.inf, pixels[..., 0].size)
    low, high = float(values.min()), float(values.max())
    if kind == "uint16" and high == 65535 and (values == 65535).mean() < 0.01:  # hot pixels
        rest = float(values.max(where=values != 65535, initial=0))
        high = rest if low < rest < 2**14 else high
    return ValueRange(kind, low, high, 0 if missing is None else int(missing.any(2).sum()))


def percentile_range(voxels: np.ndarray) -> tuple[float, float] | None:
    """Returns the 0.1th and 99.9th percentile, beyond which a scan has mostly artefacts, or None if they are equal."""
    missing = missing_in(voxels)
    values = voxels.ravel() if missing is None else voxels[~missing]
    low, high = np.percentile(values, (0.1, 99.9)).tolist() if values.size else (0, 0)
    return (low, high) if low < high else None


def rescale(pixels: np.ndarray, black: float, white: float) -> np.ndarray:
    """Maps black to 0 and white to 1, as float32. Unsigned integers that span their type are left as they are."""
    if pixels.dtype.kind == "u" and [black, white] == WHOLE.get(pixels.dtype.name):
        return pixels
    missing = missing_in(pixels)
    wide = pixels.astype(np.result_type(pixels.dtype, np.float32))
    if missing is not None:
        wide[missing] = black
    scaled = ((wide - black) / (white - black or 1)).clip(0, 1).astype(np.float32)
    if missing is not None:  # a black hole would look like a structure
        means = scaled.sum((0, 1), np.float64) / np.maximum(1, (~missing).sum((0, 1)))
        scaled = np.where(missing, means.astype(np.float32), scaled)
    return scaled


def decide_levels(extents: dict[str, ValueRange], spec: DataSpec, known: Levels, notes: list[str]) -> Levels:
    """Returns black and white for each type: by the keys, else as `known` from training, else by a guess."""
    kinds: dict[str, dict[str, ValueRange]] = defaultdict(dict)
    for name, extent in extents.items():
        kinds[extent.kind][name] = extent
    levels = dict(known)
    for kind, files in kinds.items():
        low, high = min(e.low for e in files.values()), max(e.high for e in files.values())
        low, high = (low, high) if low <= high else (0, 1)
        subject = list_in_words(files) if len(files) == 1 else f"the {kind} images"
        held = f"values of {subject} run from {low:g} to {high:g}"
        # A volume's window below zero is one for CT, whose padding and metal overshoot any.
        windows = [pair for pair in known.values() if pair[0] < 0 and low < 0 and spec.dimensions == 3]
        trusted = bool(windows) or (kind in known and _fits(kind, low, high, *known[kind]))
        black, white = (known.get(kind) or windows[0]) if trusted else _guess(kind, low, high)
        # In a dataset of several types, the keys are not about the 8-bit files.
        if (spec.black_level, spec.white_level) != (None, None) and (kind != "uint8" or len(kinds) == 1):
            black, white = override_levels(spec, black, white)
        elif not trusted and ([black, white] != WHOLE.get(kind) or kind in known):
            unlike = f", unlike those in training ({known[kind][0]:g} to {known[kind][1]:g})" if kind in known else ""
            keys = "data.black_level, data.white_level" if black else "data.white_level"
            notes.append(f"The {held}{unlike}, so {black:g} is taken for black and {white:g} for white ({keys}).")
        levels[kind] = [float(black), float(white)]
        _report(files, held, black, white, notes)
    return levels


def override_levels(spec: DataSpec, black: float, white: float) -> list[float]:
    """Returns [black, white], overridden by data.black_level and data.white_level."""
    black = black if spec.black_level is None else spec.black_level
    white = white if spec.white_level is None else spec.white_level
    if not -np.inf < black < white < np.inf:
        raise InputError(f"data.white_level ({white:g}) must lie above data.black_level ({black:g}).")
    return [black, white]


def _guess(kind: str, low: float, high: float) -> tuple[float, float]:
    """Returns black and white for a type whose values run from `low` to `high`."""
    if kind == "uint8":  # dark photographs are commoner than shallow files, which their brightest value identifies
        return 0, high if high in (1, 3, 15, 31, 63) else 255
    if low < 0 and (kind != "float" or low < -0.05 * high):
        return low, max(high, low + 1e-30) if high > low else 0
    if kind != "float":
        return 0, 1 if high == 1 else next((2**bits - 1 for bits in _DEPTHS if high < 2**bits), high)
    for white in (1, 255, 4095, 65535):
        if white / 8 < high <= white:
            return 0, white
    return 0, high if high > 0 else 1


def _fits(kind: str, low: float, high: float, black: float, white: float) -> bool:
    """Returns whether stored levels suit new values. Dark files fit, but not far brighter ones, or 0–1 for 0–255."""
    span = white - black
    unit = kind == "float" and low >= 0 and 0 < high <= 1 and span > 32
    return low >= black - span / 2 and high <= white + span / 2 and not unit


def _report(files: dict[str, ValueRange], held: str, black: float, white: float, notes: list[str]) -> None:
    """Warns of files that the levels clip, or that use only a small part of them."""
    span = white - black
    if beyond := [name for name, e in files.items() if e.high > white + span / 20 or e.low < black - span / 20]:
        notes.append(
            f"{WARNING}values outside {black:g} to {white:g} are clipped in {list_in_words(beyond)} (data.black_level, "
            "data.white_level)."
        )
    faint = [name for name, e in files.items() if 0 < e.high - e.low < span / 15 and e.kind != "uint8"]
    if len(faint) == len(files):
        notes.append(
            f"{WARNING}the {held}, a small part of {black:g} to {white:g} (data.black_level, data.white_level)."
        )
    elif faint:
        notes.append(
            f"{WARNING}the values in {list_in_words(faint)} span under a fifteenth of the dataset's {black:g} to "
            f"{white:g}. data.levels=image stretches each image by its own range."
        )


def report_missing(extents: dict[str, ValueRange], notes: list[str]) -> None:
    if incomplete := [name for name, extent in extents.items() if extent.missing]:
        total = sum(extent.missing for extent in extents.values())
        notes.append(
            f"No data, such as NaN, in {count(total, 'pixel')} of {list_in_words(incomplete)}: filled in, and "
            "never scored."
        )
