"""Tells the round field of view of a photograph from its dark surround."""

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

_RIM = 0.15  # where the field of view begins, on the way from the surround's brightness to the picture's
_NOISE = 0.02  # of a black surround
_BACKGROUND = -12.0  # a logit


class _Disc(NamedTuple):
    diameter: float
    threshold: float  # the brightness that sets it off


def field_of_view_diameter(image: Tensor) -> float | None:
    """The width in pixels of the bright disc in an image [C, H, W], or None if there is no disc on a dark ground."""
    return disc.diameter if (disc := _find_disc(image)) else None


def clear_surround(logits: Tensor, images: Tensor) -> None:
    """Make background of what lies outside each image's disc. An image without one is left alone."""
    for found, image in zip(logits, images, strict=True):
        if disc := _find_disc(image.float()):
            outside = ~torch.from_numpy(_hull((image.amax(0) > disc.threshold).cpu().numpy())).to(found.device)
            found.masked_fill_(outside, _BACKGROUND)
            if len(found) > 1:
                found[0].masked_fill_(outside, 0)


def _find_disc(image: Tensor) -> _Disc | None:
    step = max(1, min(image.shape[1:]) // 256)
    brightness = image[:, ::step, ::step].amax(0)
    height, width = (max(1, extent // 32) for extent in brightness.shape)
    corners = [
        brightness[y, x].median()
        for y in (slice(height), slice(-height, None))
        for x in (slice(width), slice(-width, None))
    ]
    ground, level = sorted(corners)[2], brightness.flatten().quantile(0.9)  # one corner may hold a label
    if ground >= 0.35 * level:
        return None
    bright = brightness > (rim := ground + _RIM * (level - ground))
    # The longest chord, since many cameras cut off the top and the bottom.
    diameter = int(max(bright.sum(0).max(), bright.sum(1).max()))
    if int(bright.sum()) <= 0.6 * diameter * min(diameter, *bright.shape):
        return None
    # A black surround needs only a low threshold, which keeps a badly lit side of the picture.
    return _Disc(float(diameter * step), float(min(rim, 2 * brightness[~bright].quantile(0.75) + _NOISE)))


def _hull(bright: np.ndarray) -> np.ndarray:
    """The convex hull of the large bright regions: dark lesions are inside it, and specks and lettering are not."""
    from scipy import ndimage, spatial

    regions, _ = ndimage.label(solid := ndimage.binary_opening(bright, np.ones((3, 3)), iterations=2))
    if not solid.any():
        return np.ones_like(bright)
    areas = np.bincount(regions[solid])
    large = (areas > areas.max() / 10)[regions]
    edge = np.argwhere(large & ~ndimage.binary_erosion(large))[:, ::-1]
    canvas = Image.new("1", bright.shape[::-1])
    ImageDraw.Draw(canvas).polygon(edge[spatial.ConvexHull(edge).vertices].ravel().tolist(), fill=1)
    return np.array(canvas)
