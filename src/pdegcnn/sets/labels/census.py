"""What is kept of each mask to decide on the set: its values, and enough of their shapes to tell what they are."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from pdegcnn.sets.files.grid import Grid
from pdegcnn.sets.files.raster import unstacked
from pdegcnn.sets.labels.masks import Mask, distinct
from pdegcnn.sets.labels.values import NO_DATA, unpack

_AROUND = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
_SAMPLED = 64  # values of a mask whose pieces are counted


class Area(NamedTuple):
    """The pixels of one value in one mask."""

    pixels: int
    runs: int  # along the rows
    solid: bool = True  # whether it fills a square of 3×3


@dataclass
class Census:
    name: str
    areas: dict[int, Area] = field(default_factory=dict)  # by code
    palette: dict[int, int] = field(default_factory=dict)  # index → code, for the indices in use
    smeared: bool = False  # by lossy compression or soft edges, so that most of its values mean nothing
    whole: float = 0.0  # the share of its values, the commonest aside, that are one piece each
    numbered: bool = False  # whether those lie apart and rise in reading order, as a program numbers objects

    @property
    def size(self) -> int:
        return sum(area.pixels for area in self.areas.values())


def take_census(name: str, mask: Mask) -> Census:
    census = count_values(name, mask.codes, mask.lossy, mask.grid)
    if mask.indices is not None:
        used, first = np.unique(mask.indices, return_index=True)
        census.palette = dict(zip(used.tolist(), mask.codes.ravel()[first].tolist(), strict=True))
    return census


def count_values(name: str, codes: np.ndarray, lossy: bool = False, grid: Grid | None = None) -> Census:
    values, places, runs = distinct(codes)
    if lossy and len(values) > 2:
        return Census(name, smeared=True)
    pixels = np.bincount(places.ravel())
    padded = np.pad(places, 1, constant_values=-1)
    alike = sum((padded[y : y + len(places), x : x + places.shape[1]] == places).view(np.uint8) for y, x in _AROUND)
    solid = np.bincount(places[alike == 8], minlength=len(values)) > 0
    census = Census(name)
    if len(values) > 1:
        census.whole, census.numbered = _pieces(unstacked(places, grid), int(pixels.argmax()), len(values))
    counted = census.whole > 0.9 and values[-1] - values[0] == len(values) - 1  # objects of a pixel or two
    if len(values) > 4 and not counted and _is_smeared(values, places, pixels, np.asarray(alike)):
        return Census(name, smeared=True)
    census.areas = dict(zip(values.tolist(), map(Area, pixels.tolist(), runs.tolist(), solid.tolist()), strict=True))
    return census


def _is_smeared(values: np.ndarray, places: np.ndarray, pixels: np.ndarray, alike: np.ndarray) -> bool:
    """Ringing is scattered, and a soft edge lies between its neighbours. A class, however thin, is neither."""
    shades = unpack(values).sum(1)
    if np.ptp(unpack(values[values != NO_DATA]), axis=0).max() < 32:
        return False
    level, loose = shades[places], alike < 2
    loose[1:-1] |= np.sign(level[1:-1] - level[:-2]) * np.sign(level[2:] - level[1:-1]) > 0
    loose[:, 1:-1] |= np.sign(level[:, 1:-1] - level[:, :-2]) * np.sign(level[:, 2:] - level[:, 1:-1]) > 0
    noise = 2 * np.bincount(places[loose], minlength=len(values)) > pixels
    return 2 * noise.sum() > len(values) and pixels[noise].sum() > max(16, 0.02 * (pixels.sum() - pixels.max()))


def _pieces(places: np.ndarray, ground: int, count: int) -> tuple[float, bool]:
    boxes, around = scipy.ndimage.find_objects(places + 1), np.ones([3] * places.ndim, bool)
    others = [place for place in range(count) if place != ground]
    sampled = others[:: -(-len(others) // _SAMPLED)]
    whole = float(np.mean([scipy.ndimage.label(places[boxes[place]] == place, around)[1] == 1 for place in sampled]))
    tops = [boxes[place][0].start for place in others]
    return whole, whole == 1 and tops == sorted(tops) and scipy.ndimage.label(places != ground)[1] >= len(others)


def totals(masks: Iterable[Census]) -> Counter[int]:
    """code → pixels"""
    pixels: Counter[int] = Counter()
    for mask in masks:
        pixels.update({code: area.pixels for code, area in mask.areas.items()})
    return pixels
