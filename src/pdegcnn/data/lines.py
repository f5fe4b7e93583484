"""Broken lines, generated on the spot: contour completion, after the Lines set of Bellaard et al., JMIV 65 (2023).

A dash of a curve looks just like one that leads nowhere, so only what lies ahead of it and behind it can tell.
Points are complex numbers x + iy.
"""

from functools import lru_cache

import numpy as np

from pdegcnn.data.patches import Sample
from pdegcnn.data.synthetic import SyntheticVessels

_SIZE = 128
_COUNTS = {"train": 160, "test": 32}
_CURVES, _STRAYS = 3, 110

# In pixels.
_DASH, _GAP = (5, 8), (4, 8)
_WIDTH, _LABEL_WIDTH = 1.75, 2.5
_CURVATURE = 0.025
_STEP = 0.25  # between the points of a path


def draw_lines(random: np.random.Generator, channels: int = 1) -> Sample:
    """Dashed curves that cross the image, among stray dashes. The label is the whole curves."""
    curves = [_curve(random) for _ in range(_CURVES)]
    dashes = [dash for curve in curves for dash in _dashes(curve, random)] + [_stray(random) for _ in range(_STRAYS)]
    grey = np.clip(_WIDTH / 2 + 0.5 - _distance(dashes), 0, 1)
    image = (grey[..., None] * np.full(channels, 255)).round().astype(np.uint8)
    return Sample(image, _distance(curves) < _LABEL_WIDTH / 2)


def _path(middle: complex, curvature: np.ndarray, random: np.random.Generator) -> np.ndarray:
    points = np.cumsum(np.exp(1j * (random.uniform(0, 2 * np.pi) + np.cumsum(curvature) * _STEP))) * _STEP
    return points - points[len(points) // 2] + middle


def _curve(random: np.random.Generator) -> np.ndarray:
    """Return a curve from just outside the image, through its middle part, to just outside it again."""
    along = np.arange(-2 * _SIZE, 2 * _SIZE, _STEP)
    while True:
        bend = np.sin(along / random.uniform(15, 45) + random.uniform(0, 2 * np.pi)) * random.uniform(0, _CURVATURE)
        points = _path(complex(*random.uniform(0.2 * _SIZE, 0.8 * _SIZE, 2)), bend, random)
        outside = np.maximum(abs(points.real - _SIZE / 2), abs(points.imag - _SIZE / 2)) > _SIZE / 2 + _LABEL_WIDTH
        before, after = np.flatnonzero(outside & (along < 0)), np.flatnonzero(outside & (along > 0))
        if len(before) and len(after):
            return points[before[-1] : after[0]]


def _dashes(curve: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    along, dashes = np.arange(len(curve)) * _STEP, []
    start = -random.uniform(0, _DASH[1] + _GAP[1])
    while start < along[-1]:
        length = random.uniform(*_DASH)
        dashes.append(curve[(start <= along) & (along < start + length - _WIDTH)])  # its round ends add the width
        start += length + random.uniform(*_GAP)
    return dashes


def _stray(random: np.random.Generator) -> np.ndarray:
    steps = round((random.uniform(*_DASH) - _WIDTH) / _STEP)
    return _path(complex(*random.uniform(0, _SIZE, 2)), np.full(steps, random.uniform(0, _CURVATURE)), random)


def _distance(paths: list[np.ndarray]) -> np.ndarray:
    """Return each pixel's distance to the nearest point. Beyond 1.5 pixels it may be infinite."""
    points, near = np.concatenate(paths)[:, None], np.arange(-1, 2)
    pixels = points.round() + (near + 1j * near[:, None]).ravel()
    x, y = pixels.real.astype(int), pixels.imag.astype(int)
    inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < _SIZE)
    distance = np.full(_SIZE * _SIZE, np.inf)
    np.minimum.at(distance, (y * _SIZE + x)[inside], abs(pixels - points)[inside])
    return distance.reshape(_SIZE, _SIZE)


@lru_cache(4)
def _draw_set(seed: int, channels: int) -> list[list[Sample]]:
    random = np.random.default_rng(seed)
    return [[draw_lines(random, channels) for _ in range(count)] for count in _COUNTS.values()]


class BrokenLines(SyntheticVessels):
    kind = "lines"
    usual_channels = 1
    draw_set = staticmethod(_draw_set)
