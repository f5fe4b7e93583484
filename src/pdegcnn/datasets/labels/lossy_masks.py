"""Recovers the colours that masks were drawn in, before lossy compression or soft edges degraded them."""

from collections import Counter

import numpy as np
import scipy

from pdegcnn.datasets.labels.masks import distinct
from pdegcnn.datasets.labels.values import pack, unpack

_SAME = 32  # colours that differ by no more in any channel are one
_MOST_COLOURS = 32
_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]]).T


class CleanValueFinder:
    """Estimates those colours from one degraded mask after another, in bounded memory."""

    def __init__(self) -> None:
        self._plateaus: Counter[int] = Counter()  # the colours of flat squares of 4×4
        self._ridges: Counter[int] = Counter()  # those of pixels that stand out, for lines too thin to fill a square
        self._deep = self._lossy = False

    def add(self, codes: np.ndarray, lossy: bool) -> None:
        """Counts the colours of the flat regions and thin lines in a mask's codes [H, W]."""
        self._lossy |= lossy
        values, indices, _ = distinct(codes)
        colours = unpack(values).clip(0)
        if colours.max() > 255:
            colours, self._deep = (colours >> 8).clip(0, 255), True
        pixels = colours.astype(np.int16)[indices]
        height, width = (extent // 4 for extent in codes.shape)
        squares = pixels[: 4 * height, : 4 * width].reshape(height, 4, width, 4, 3)
        even = (squares.max((1, 3)) - squares.min((1, 3))).max(2) <= _SAME // 2
        _tally(self._plateaus, squares.mean((1, 3))[even], step=1 + lossy)
        contrast = np.abs(colours - colours[np.bincount(indices.ravel()).argmax()]).max(1).astype(np.int16)[indices]
        peaks = (contrast >= 0.9 * scipy.ndimage.maximum_filter(contrast, 3)) & (contrast > 0.4 * contrast.max())
        _tally(self._ridges, pixels[peaks & (contrast > _SAME / 2)], step=8)

    def colours(self) -> list[int]:
        """Returns the codes of the estimated colours, the commonest first."""
        found = _clusters(self._plateaus) or [np.zeros(3)]
        found += _thin_lines(self._ridges, found)
        codes = [int(pack(_snap(colour, 20 if self._lossy else 2))) for colour in found]
        return [code * 257 if self._deep and code < 256 else code for code in dict.fromkeys(codes)]


def nearest(codes: np.ndarray, clean_values: list[int], lossy: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each code, the index of the nearest of `clean_values` and whether it is clearly close to that."""
    # JPEG keeps brightness for each pixel, but colour only for several together. Two colours hardly need it.
    trust = 0.3 if len(clean_values) > 2 else 0.1
    space = _YCBCR * [1, trust, trust] if lossy else np.eye(3)
    points, anchors = unpack(codes) @ space, unpack(clean_values) @ space
    best, second, indices = np.full(len(codes), np.inf), np.full(len(codes), np.inf), np.zeros(len(codes), np.int64)
    for index, anchor in enumerate(anchors):
        distance = np.linalg.norm(points - anchor, axis=1)
        indices[distance < best] = index
        best, second = np.minimum(best, distance), np.minimum(second, np.maximum(best, distance))
    return indices, best < np.minimum(second / 3, np.abs(anchors).max() / 16 + 4)


def _tally(counter: Counter[int], colours: np.ndarray, step: int) -> None:
    """Counts colours [N, 3], rounded to multiples of `step`."""
    codes, counts = np.unique(pack((np.rint(colours / step) * step).clip(0, 255)), return_counts=True)
    counter.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))


def _clusters(plateaus: Counter[int]) -> list[np.ndarray]:
    """Returns the colours of the flat regions, the commonest first, with similar ones merged."""
    colours, counts = unpack(list(plateaus)), np.array(list(plateaus.values()))
    found: list[np.ndarray] = []
    sizes = []
    while len(counts) and len(found) < _MOST_COLOURS:
        near = np.abs(colours - colours[counts.argmax()]).max(1) <= _SAME
        found.append(colours[counts.argmax()])
        sizes.append(counts[near].sum())
        colours, counts = colours[~near], counts[~near]
    least = max(3, 0.005 * (sum(sizes) - max(sizes, default=0)))
    return [found[index] for index in np.argsort(sizes)[::-1] if sizes[index] >= least]


def _thin_lines(ridges: Counter[int], known: list[np.ndarray]) -> list[np.ndarray]:
    """Returns the colours of thin lines. A line loses contrast but keeps its hue, so only a new hue counts."""
    if not ridges:
        return []
    colours, counts = unpack(list(ridges)), np.array(list(ridges.values()))
    contrast, hues = np.abs(colours - known[0]).max(1), _chroma(colours - known[0])
    # The ringing in a mask that is nearly blank stands out there, but not in the dataset.
    counts = counts * (contrast > 0.4 * _quantile(contrast, counts, 0.9))
    vivid = np.abs(hues) > _SAME / 2
    left = vivid.copy() if len(known) > 1 or 2 * counts[vivid].sum() > counts.sum() else np.zeros_like(vivid)

    def typical(chosen: np.ndarray) -> np.ndarray:
        strong = chosen & (contrast >= _quantile(contrast[chosen], counts[chosen], 0.5))
        return np.average(colours[strong], 0, counts[strong])

    def alike(hue: complex) -> np.ndarray:
        return np.abs(np.angle(hues * np.conj(hue))) < np.pi / 5

    for hue in _chroma(np.array(known) - known[0]):
        if abs(hue) > _SAME / 2:
            left &= ~alike(hue)
    found = []
    while counts[left].sum() > 0.05 * counts.sum():
        chosen = left & alike(hues[np.argmax(counts * left)])
        if counts[chosen].sum() > 0.05 * counts.sum():
            found.append(typical(chosen))
        left &= ~chosen
    return found if found or len(known) > 1 else [typical(counts > 0)]


def _chroma(colours: np.ndarray) -> np.ndarray:
    """Returns Cb + i·Cr of colours [..., 3], whose angle is the hue."""
    return colours @ (_YCBCR[:, 1] + 1j * _YCBCR[:, 2])


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), share * weights.sum())]]


def _snap(colour: np.ndarray, reach: int) -> np.ndarray:
    """Snaps each channel to 0, 128 or 255 if it is near, since people draw in those far more often."""
    for level, near in ((0, reach), (128, reach // 2), (255, reach)):
        colour = np.where(np.abs(colour - level) <= near, level, colour)
    return np.rint(colour)
