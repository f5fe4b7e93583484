"""Draws class indices: as a mask in the dataset's own values and colours, or over an image."""

import colorsys

import numpy as np
from PIL import Image

from pdegcnn.datasets.labels.label_map import VOID, Labels
from pdegcnn.datasets.labels.values import COLOUR, unpack

Colour = tuple[int, ...]
_CYAN = (0, 255, 255)
_OPACITY = 170


def colours(labels: Labels) -> list[Colour]:
    """Returns each class's colour: the one that its masks have, or a vivid one if they hold numbers."""
    codes = _codes(labels)
    if max(codes) >= COLOUR:
        return [tuple(colour) for colour in unpack(codes).clip(0, 255).tolist()]
    hues = (0.5 + 0.382 * number for number in range(len(codes) - 1))  # the golden angle keeps them apart
    return [(0, 0, 0), *(tuple(round(255 * part) for part in colorsys.hsv_to_rgb(hue % 1, 1, 1)) for hue in hues)]


def to_mask(classes: np.ndarray, labels: Labels) -> Image.Image:
    """Turns class indices [H, W] into a mask. Class numbers are too dark to see, so they index a palette."""
    codes, shown = _codes(labels), colours(labels)
    if max(codes) >= COLOUR:
        own = all(code in labels.indices for code in codes)
        indices = [labels.indices[code] if own else number for number, code in enumerate(codes)]
    elif min(codes) < 0 or max(codes) > 65535:  # which no PNG holds
        indices = list(range(len(codes)))
    elif max(codes) > 255 or np.diff(sorted(codes)).min() >= 32:
        return Image.fromarray(np.array(codes, np.uint8 if max(codes) < 256 else np.uint16)[classes])
    else:
        indices, shown = codes, shown if len(codes) > 2 else [(0, 0, 0), (255, 255, 255)]
    palette = np.zeros((256, 3), np.uint8)
    palette[indices] = shown
    picture = Image.fromarray(np.array(indices, np.uint8)[classes])
    picture.putpalette(palette.tobytes())
    return picture


def to_values(classes: np.ndarray, labels: Labels) -> np.ndarray:
    """Turns class indices into the dataset's own values, for a format without colours."""
    codes = _codes(labels)
    codes = codes if min(codes) >= 0 and max(codes) <= 65535 else list(range(len(codes)))
    return np.array(codes, np.uint8 if max(codes) < 256 else np.uint16)[classes]


def overlay_colours(labels: Labels) -> list[Colour]:
    """Returns each class's colour in overlays. One foreground is cyan, since red is lost on a retina."""
    return colours(labels) if len(labels.classes) > 2 else [(0, 0, 0), _CYAN]


def overlay(picture: Image.Image, classes: np.ndarray, labels: Labels) -> Image.Image:
    """Draws classes [H, W] in translucent colours over `picture`, and void as a black and white check."""
    layer, void = np.array(overlay_colours(labels), np.uint8)[classes], classes == VOID
    rows, columns = (axis // max(2, max(classes.shape) // 64) for axis in np.nonzero(void))
    layer[void] = 255 * ((rows + columns) % 2)[:, None]
    drawn = picture.convert("RGB")
    drawn.paste(Image.fromarray(layer), mask=Image.fromarray((classes != 0) * np.uint8(_OPACITY)))
    return drawn


def _codes(labels: Labels) -> list[int]:
    """Returns one code for each class. A class that is only "rest" gets 255, or else the first free number."""
    free = next(code for code in (255, *range(1 << 16)) if code not in labels.table)
    return [codes[0] if codes else free for codes in labels.classes]
