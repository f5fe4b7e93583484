"""Reads two-class masks, however they were stored."""

from pathlib import Path

import numpy as np

from pdegcnn.data.images import full_scale, read_pixels
from pdegcnn.errors import InputError

_MOST_CLASSES = 16  # more values than this are taken for ringing or anti-aliasing, if they form no plateaus


def read_mask(path: Path) -> np.ndarray:
    """[H, W] of bool: true at the brighter of the mask's two values."""
    pixels = _without_alpha(read_pixels(path))
    brightness = pixels.sum(2, dtype=np.float32)
    darkest, brightest = brightness.min(), brightness.max()
    if darkest == brightest and (pixels == pixels[0, 0]).all():
        value = pixels[0, 0].max()
        return np.full(brightness.shape, value == 1 or value > full_scale(pixels) / 2)
    background, foreground = (pixels[np.unravel_index(f(brightness), brightness.shape)] for f in (np.argmin, np.argmax))
    if ((pixels == background).all(2) | (pixels == foreground).all(2)).all():
        return brightness == brightest

    values = _distinct(pixels)
    lossy = path.suffix.lower() in (".jpg", ".jpeg", ".webp")
    peak = pixels.max(2) / np.float32(full_scale(pixels))
    two_toned = peak.max() > 0.5 and ((peak < 0.25) | (peak > 0.75 * peak.max())).mean() > 0.8 and peak.min() < 0.1
    if (lossy or len(values) > _MOST_CLASSES) and two_toned and _plateaus(pixels) <= 2:
        return peak > 0.5
    shown = ", ".join(str(value[0] if len(set(value)) == 1 else value) for value in values[:6])
    raise InputError(
        f"{path} has {len(values)} different values ({shown}{', …' if len(values) > 6 else ''}), so it is not a mask "
        "of two classes. Save one with only the class that you want, white on black."
    )


def _without_alpha(pixels: np.ndarray) -> np.ndarray:
    if pixels.shape[2] not in (2, 4):
        return pixels
    colour, alpha = pixels[..., :-1], pixels[..., -1:]
    visible = alpha > full_scale(pixels) / 2
    if visible.all() or not visible.any():
        return colour
    shown = colour[visible[..., 0]]
    if not shown.any() and colour.any():  # white made transparent, as some GIF writers do
        return colour
    if (shown == shown[0]).all():  # one colour, which may be black, painted on a transparent layer
        return (visible * full_scale(pixels)).astype(pixels.dtype)
    return colour * visible


def _distinct(pixels: np.ndarray) -> list[tuple[float, ...]]:
    rows = np.ascontiguousarray(pixels).reshape(-1, pixels.shape[2])
    changes = rows[np.r_[True, (rows[1:] != rows[:-1]).any(1)]]  # far fewer to sort
    return [tuple(row) for row in np.unique(changes, axis=0).tolist()]


def _plateaus(pixels: np.ndarray) -> int:
    """How many coarse colours fill whole 4×4 squares. Ringing and soft edges are too thin to."""
    levels = np.rint(pixels[..., :3] * np.float32(2 / full_scale(pixels))).astype(np.uint8)
    colours = levels @ 3 ** np.arange(levels.shape[2], dtype=np.uint8)
    height, width = (extent // 4 for extent in colours.shape)
    squares = colours[: height * 4, : width * 4].reshape(height, 4, width, 4)
    flat = squares.min((1, 3)) == squares.max((1, 3))
    present = set(np.flatnonzero(np.bincount(squares[:, 0, :, 0][flat]) > flat.size / 2000))
    # Thin lines fill no square, but are a class all the same.
    return len(present | {colours.flat[pixels.sum(2).argmax()]})
