"""Reads a mask file as one integer code for each pixel, however it was stored."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pdegcnn.datasets.files.decode import decode, jpeg_brightness
from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.labels.values import NO_DATA, pack, unpack
from pdegcnn.errors import InputError


@dataclass
class Mask:
    codes: np.ndarray  # [H, W] as stored; see values.py
    indices: np.ndarray | None  # [H, W], if the file has a palette
    orientation: int
    lossy: bool
    grid: Grid | None = None  # of a volume, whose slices are stacked
    plane: Grid | None = None
    inverted: bool = False  # whether ImageJ shows it inverted. The codes are those that it stores
    drawn: dict[int, int] = field(default_factory=dict)  # code → pixels in its own file, before others covered any
    fractional: bool = False  # whether the file holds real numbers, which `codes` has rounded


def read_mask(path: Path, dimensions: int = 2) -> Mask:
    return as_mask(decode(path, dimensions), path)


def as_mask(raster: Raster, path: Path, as_shown: bool = False) -> Mask:
    """Turns the decoded file `path` into codes. `as_shown` applies ImageJ's inverting LUT."""
    inverted = raster.inverted and not as_shown
    if inverted:
        raster = replace(raster, pixels=~raster.pixels, indices=None)
    pixels = _without_alpha(raster)
    if all(np.array_equal(pixels[..., 0], pixels[..., channel]) for channel in range(1, pixels.shape[2])):
        pixels = pixels[..., :1]
    if pixels.shape[2] not in (1, 3):
        raise InputError(f"{path} has {pixels.shape[2]} channels or pages, but a mask has one, or is in colour.")
    brightness = jpeg_brightness(path) if raster.lossy and pixels.shape[2] == 3 else None
    if brightness is not None:
        pixels = _without_bleeding(pixels, brightness)
    missing, fractional = None, False
    if pixels.dtype.kind == "f":
        missing = ~np.isfinite(pixels).all(2)
        pixels = np.where(missing[..., None], 0, pixels)
        if raster.grid and pixels.max() > 0.5 and abs(pixels - pixels.round()).max() < 0.02:
            pixels = pixels.round()  # whole numbers that a header's scaling has missed by a little
        soft = pixels.min() >= 0 and pixels.max() <= 1 and (pixels % 1).any()
        shades = pixels.min() >= 0 and (pixels.max() <= 1 or 250 < pixels.max() <= 255)  # as soft edges have
        fractions = np.count_nonzero(abs(pixels - pixels.round()) > 0.02)
        fractional = bool(not shades and 2 * fractions > np.count_nonzero(pixels))
        pixels = np.rint(pixels * 255 if soft else pixels).clip(-(2**32), 2**32)
    if pixels.shape[2] == 1:
        codes = pixels[..., 0] if missing is None else pixels[..., 0].astype(np.int64)
    else:
        codes = pack(pixels // 256 if pixels.max() > 255 else pixels)
    if missing is not None:
        codes[missing] = NO_DATA
    return Mask(
        codes,
        raster.indices,
        raster.orientation,
        raster.lossy,
        raster.grid,
        raster.plane,
        inverted,
        {},
        bool(fractional),
    )


def why_not_a_mask(mask: Mask) -> str:
    """Returns what shows that a label file is an image with continuous values, or "" if nothing does."""
    values, inverse, runs = distinct(mask.codes)
    known = values[values != NO_DATA]
    if mask.fractional:
        return f"real numbers from about {known[0]} to {known[-1]}"
    if np.count_nonzero(known < 0) > 2:  # void is one negative value, or two
        return f"signed values from {known[0]} to {known[-1]}"
    # Noise changes the value at most pixels. In a mask with compression artefacts, one value is still common.
    noisy = not mask.lossy and len(values) > 8 and 2 * runs.sum() > inverse.size
    if noisy and 4 * np.bincount(inverse.ravel()).max() < inverse.size:
        return f"{len(values):,} different values that vary from pixel to pixel"
    return ""


def inside(mask: Mask) -> np.ndarray:
    """Returns the brighter part of a binary mask, such as a field of view, as [H, W] of bool."""
    values, inverse, _ = distinct(mask.codes)
    brightness = unpack(values).max(1).clip(0)
    darkest, brightest = brightness.min(), brightness.max()
    if darkest == brightest:
        return np.full(inverse.shape, brightest == 1 or brightest > 127)
    return (brightness > (darkest + brightest) / 2)[inverse]


def _without_alpha(raster: Raster) -> np.ndarray:
    """Returns the colours [H, W, C], with black where they are transparent."""
    colour, alpha = raster.pixels, raster.alpha
    if alpha is None:
        return colour
    visible = alpha > alpha.max() / 2
    if not visible.any():  # an empty layer, unless its writer only left the alpha unset
        return np.zeros_like(colour) if (colour == colour[0, 0]).all() else colour
    if visible.all() or colour[visible].any():
        return colour * visible[..., None]
    if raster.indices is not None and colour.any():  # white made transparent, as some GIF writers do
        return colour
    return visible[..., None] * np.uint8(255)  # drawn in black on a transparent layer


def _without_bleeding(pixels: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Corrects colours by the JPEG's luma. Its chroma bleeds, which makes thin lines thick."""
    seen = pixels @ np.array([0.299, 0.587, 0.114], np.float32)
    darker = pixels * (brightness / np.maximum(seen, 1e-3))[..., None]
    lighter = 255 - (255 - pixels) * ((255 - brightness) / np.maximum(255 - seen, 1e-3))[..., None]
    return np.rint(np.where((brightness < seen)[..., None], darker, lighter)).clip(0, 255).astype(np.uint8)


def distinct(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the sorted values, each pixel's index among them, and each value's number of runs along the rows."""
    flat = codes.ravel()
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])  # far fewer to sort
    values, inverse, runs = np.unique(flat[starts], return_inverse=True, return_counts=True)
    return (
        values.astype(np.int64),
        np.repeat(inverse.astype(np.int32), np.diff(starts, append=len(flat))).reshape(codes.shape),
        runs,
    )
