"""Finds the round field of view of a photograph, such as a retina's, within its dark surround."""

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

_RIM = 0.15  # the field of view's threshold, as a fraction of the way from the surround's brightness to the image's
_NOISE = 0.02  # the noise level of a black surround
_BACKGROUND_LOGIT = -12.0


class _Disc(NamedTuple):
    diameter: float
    threshold: float  # the brightness that separates it from the surround


def field_of_view_diameter(image: Tensor) -> float | None:
    """Return the diameter in pixels of the bright disc in an image [C, H, W], or None if it has no such disc."""
    disc = _find_disc(image)
    return None if disc is None else disc.diameter


def clear_surround(logits: Tensor, images: Tensor) -> None:
    """Set the logits outside each image's disc to background, in place. An image without a disc is left alone."""
    for image_logits, image in zip(logits, images, strict=True):
        if disc := _find_disc(image.float()):
            inside = _convex_hull((image.amax(0) > disc.threshold).cpu().numpy())
            outside = ~torch.from_numpy(inside).to(image_logits.device)
            image_logits.masked_fill_(outside, _BACKGROUND_LOGIT)
            if len(image_logits) > 1:  # the first class is the background
                image_logits[0].masked_fill_(outside, 0)


def _find_disc(image: Tensor) -> _Disc | None:
    """Return the bright disc of an image [C, H, W], or None unless its corners are dark and the rest is round."""
    step = max(1, min(image.shape[1:]) // 256)
    brightness = image[:, ::step, ::step].amax(0)
    height, width = (max(1, extent // 32) for extent in brightness.shape)
    corners = [
        brightness[y, x].median()
        for y in (slice(height), slice(-height, None))
        for x in (slice(width), slice(-width, None))
    ]
    surround = sorted(corners)[2]  # the second brightest, since one corner may hold lettering
    foreground = brightness.flatten().quantile(0.9)
    if surround >= 0.35 * foreground:
        return None
    rim = surround + _RIM * (foreground - surround)
    bright = brightness > rim
    # The longest chord, since many cameras cut off the top and the bottom.
    diameter = int(max(bright.sum(0).max(), bright.sum(1).max()))
    if int(bright.sum()) <= 0.6 * diameter * min(diameter, *bright.shape):
        return None
    # A black surround needs only a low threshold, which keeps a badly lit side of the image.
    threshold = min(rim, 2 * brightness[~bright].quantile(0.75) + _NOISE)
    return _Disc(float(diameter * step), float(threshold))


def _convex_hull(bright: np.ndarray) -> np.ndarray:
    """Return the convex hull of the large bright regions. It includes dark lesions, but no specks or lettering."""
    from scipy import ndimage, spatial

    solid = ndimage.binary_opening(bright, np.ones((3, 3)), iterations=2)
    if not solid.any():
        return np.ones_like(bright)
    regions, _ = ndimage.label(solid)
    areas = np.bincount(regions[solid])
    large = (areas > areas.max() / 10)[regions]
    edge = np.argwhere(large & ~ndimage.binary_erosion(large))[:, ::-1]
    canvas = Image.new("1", bright.shape[::-1])
    ImageDraw.Draw(canvas).polygon(edge[spatial.ConvexHull(edge).vertices].ravel().tolist(), fill=1)
    return np.array(canvas)
