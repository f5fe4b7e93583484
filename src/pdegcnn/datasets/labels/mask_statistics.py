"""The statistics that are kept of each mask: its values, and enough about their shapes to tell what they are."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import unstacked
from pdegcnn.datasets.labels.masks import Mask, distinct, why_not_a_mask
from pdegcnn.datasets.labels.values import NO_DATA, unpack

_AROUND = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
_SAMPLED = 64  # values of a mask whose connected components are counted


class Area(NamedTuple):
    """The pixels of one value in one mask."""

    pixels: int
    runs: int  # of consecutive pixels along the rows
    solid: bool = True  # whether it fills a square of 3×3
    loose: int = 0  # pixels that are isolated, or lie on a slope as those of a soft edge do
    box: tuple[tuple[float, float], ...] = ()  # its start and end on each axis, as shares of the mask's size


@dataclass
class MaskStatistics:
    name: str
    areas: dict[int, Area] = field(default_factory=dict)  # by code
    palette: dict[int, int] = field(default_factory=dict)  # index → code, for the indices in use
    degraded: bool = False  # by lossy compression or soft edges, so that most of its values mean nothing
    connected: float = 0.0  # the share of its values, the commonest aside, that are one connected component each
    in_reading_order: bool = False  # whether those lie apart and rise from the top, as a program numbers objects
    drawn: dict[int, int] = field(default_factory=dict)  # as in Mask
    inverted: bool = False
    continuous: str = ""  # what shows that it is an image and no mask

    @property
    def size(self) -> int:
        return sum(area.pixels for area in self.areas.values())


def mask_statistics(name: str, mask: Mask) -> MaskStatistics:
    """Returns the statistics of a mask, with its palette."""
    stats = count_values(name, mask.codes, mask.lossy, mask.grid)
    stats.drawn, stats.inverted = mask.drawn, mask.inverted
    stats.continuous = why_not_a_mask(mask)
    if mask.indices is not None:
        used, first = np.unique(mask.indices, return_index=True)
        stats.palette = dict(zip(used.tolist(), mask.codes.ravel()[first].tolist(), strict=True))
    return stats


def count_values(name: str, codes: np.ndarray, lossy: bool = False, grid: Grid | None = None) -> MaskStatistics:
    """Returns the statistics of codes [H, W], or of a volume's stacked slices."""
    values, inverse, runs = distinct(codes)
    if lossy and len(values) > 2:
        return MaskStatistics(name, degraded=True)
    pixels = np.bincount(inverse.ravel())
    padded = np.pad(inverse, 1, constant_values=-1)
    alike = sum((padded[y : y + len(inverse), x : x + inverse.shape[1]] == inverse).view(np.uint8) for y, x in _AROUND)
    solid = np.bincount(inverse[alike == 8], minlength=len(values)) > 0
    stats, shaped = MaskStatistics(name), unstacked(inverse, grid)
    boxes = scipy.ndimage.find_objects(shaped + 1)
    if len(values) > 1:
        stats.connected, stats.in_reading_order = _connectivity(shaped, int(pixels.argmax()), boxes)
    counted = stats.connected > 0.9 and values[-1] - values[0] == len(values) - 1  # objects of a pixel or two
    loose = np.zeros_like(pixels)
    if len(values) > 2:
        between, neighbours = _on_slope(unpack(values).sum(1)[inverse]), np.asarray(alike)
        if grid:  # for a line across the slices
            same = shaped[1:] == shaped[:-1]
            unstacked(neighbours, grid)[1:] += same
            unstacked(neighbours, grid)[:-1] += same
        if len(values) > 4 and not counted and _is_degraded(values, inverse[between | (neighbours < 2)], pixels):
            return MaskStatistics(name, degraded=True)
        loose = np.bincount(inverse[between | (neighbours == 0)], minlength=len(values))
    has_boxes = grid or len(values) <= 256  # an instance mask may have thousands, which nothing needs
    for index, code in enumerate(values.tolist()):
        spans = zip(boxes[index], shaped.shape, strict=True)
        box = tuple((span.start / side, span.stop / side) for span, side in spans) if has_boxes else ()
        stats.areas[code] = Area(int(pixels[index]), int(runs[index]), bool(solid[index]), int(loose[index]), box)
    return stats


def _on_slope(level: np.ndarray) -> np.ndarray:
    """Marks the pixels that lie between a brighter and a darker neighbour, along a row or a column."""
    found = np.zeros(level.shape, bool)
    found[1:-1] |= np.sign(level[1:-1] - level[:-2]) * np.sign(level[2:] - level[1:-1]) > 0
    found[:, 1:-1] |= np.sign(level[:, 1:-1] - level[:, :-2]) * np.sign(level[:, 2:] - level[:, 1:-1]) > 0
    return found


def _is_degraded(values: np.ndarray, loose: np.ndarray, pixels: np.ndarray) -> bool:
    """Returns whether most values are compression noise or soft edges. A class, however thin, is neither."""
    if np.ptp(unpack(values[values != NO_DATA]), axis=0).max() < 32:
        return False
    noise = 2 * np.bincount(loose, minlength=len(values)) > pixels
    return 2 * noise.sum() > len(values) and pixels[noise].sum() > max(16, 0.02 * (pixels.sum() - pixels.max()))


def _connectivity(inverse: np.ndarray, background: int, boxes: list[tuple[slice, ...]]) -> tuple[float, bool]:
    """Returns `connected` and `in_reading_order` of MaskStatistics, from each pixel's index among the values."""
    neighbours = scipy.ndimage.generate_binary_structure(inverse.ndim, inverse.ndim)
    others = [index for index in range(len(boxes)) if index != background]
    sampled = others[:: -(-len(others) // _SAMPLED)]
    components = [scipy.ndimage.label(inverse[boxes[index]] == index, neighbours)[1] for index in sampled]
    connected = components.count(1) / len(components)
    tops = [boxes[index][0].start for index in others]
    if connected < 1 or tops != sorted(tops):
        return connected, False
    return connected, scipy.ndimage.label(inverse != background)[1] >= len(others)


def totals(masks: Iterable[MaskStatistics]) -> Counter[int]:
    """Returns the number of pixels of each code in all the masks."""
    pixels: Counter[int] = Counter()
    for mask in masks:
        pixels.update({code: area.pixels for code, area in mask.areas.items()})
    return pixels
