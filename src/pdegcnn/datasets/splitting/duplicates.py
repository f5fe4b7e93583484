"""Finds duplicate images, also if they were rotated by quarter turns, mirrored, resized or compressed again."""

import itertools
from functools import cache, lru_cache

import numpy as np
import scipy

_SIDES = {2: 16, 3: 8}  # of a thumbnail
_FREQUENCIES = {2: 5, 3: 3}  # on each axis, by which likely duplicates are looked up
_NEIGHBOURS = 8
_NEAR = 0.15  # the distance of those frequencies, in thumbnails of norm 1
_REFERENCES = 16  # sample images, which show how alike this dataset's images usually are
_MOST_UNLIKE = 0.3  # a duplicate's dissimilarity, as a share of theirs
_ROUNDING = 1e-3  # of the range. Volumes are not compressed with loss, so their duplicates differ by no more
_CHUNK = 2**22  # values that are converted to floats at a time


def thumbnail(pixels: np.ndarray) -> np.ndarray | None:
    """Shrinks [..., C] to a small grey image with mean 0 and norm 1, or returns None if that is flat."""
    side, rows = _SIDES[pixels.ndim - 1], pixels.reshape(len(pixels), -1)
    weights, step = _cells(len(rows), side), max(1, _CHUNK // rows.shape[1])
    with np.errstate(all="ignore"):
        bands = [weights[:, at : at + step] @ _finite(rows[at : at + step]) for at in range(0, len(rows), step)]
        small = np.sum(bands, 0, np.float64).reshape(side, *pixels.shape[1:])
    small = small @ [0.299, 0.587, 0.114] if small.shape[-1] == 3 else small.mean(-1)
    for _ in small.shape[1:]:
        small = np.tensordot(small, _cells(small.shape[1], side), (1, 1))
    detail = small - small.mean()
    norm = np.linalg.norm(detail)
    return (detail / norm).astype(np.float32) if 1e-4 * np.abs(small).max() < norm / side < np.inf else None


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < np.float64(1e30), values, 0) if values.dtype.kind == "f" else values


@lru_cache(256)
def _cells(length: int, side: int) -> np.ndarray:
    """Returns the matrix [side, length] that averages an axis down to `side` cells."""
    edges = np.clip(np.arange(side + 1)[:, None] * length / side - np.arange(length), 0, 1)
    return (np.diff(edges, axis=0) * side / length).astype(np.float32)


@cache
def _symmetries(shape: tuple[int, ...]) -> np.ndarray:
    """Returns [8 or 48, cells]: the permutation of the cells under each rotation and reflection."""
    indices, axes = np.arange(np.prod(shape)).reshape(shape), range(len(shape))
    flips = [chosen for number in range(len(shape) + 1) for chosen in itertools.combinations(axes, number)]
    return np.array(
        [np.flip(indices.transpose(order), f).ravel() for order in itertools.permutations(axes) for f in flips]
    )


def _texture(thumbnails: np.ndarray) -> np.ndarray:
    """Returns the fine detail [N, cells] with norm 1, squashed so that a shared outline does not outweigh it."""
    blurred = scipy.ndimage.uniform_filter(thumbnails, (1, *(3 for _ in thumbnails.shape[1:])))
    detail = (thumbnails - blurred).reshape(len(thumbnails), -1)
    scale = np.quantile(np.abs(detail), 0.3, 1) + 0.1 * np.abs(detail).mean(1) + 1e-12
    squashed = np.tanh(detail / scale[:, None])
    return squashed / (np.linalg.norm(squashed, axis=1, keepdims=True) + 1e-12)


def find_duplicates(thumbnails: np.ndarray) -> list[tuple[int, int]]:
    """Returns pairs of indices that link all duplicates.

    Each thumbnail is compared with its nearest few by the magnitudes of its low frequencies, which rotations and
    reflections leave unchanged.
    """
    axes = tuple(range(1, thumbnails.ndim))
    low = np.abs(scipy.fft.dctn(thumbnails, axes=axes, norm="ortho"))
    low = low[(slice(None), *(slice(_FREQUENCIES[len(axes)]) for _ in axes))]
    keys = np.mean([low.transpose(0, *order) for order in itertools.permutations(axes)], 0).reshape(len(low), -1)
    distances, indices = scipy.spatial.KDTree(keys).query(keys, _NEIGHBOURS + 1, eps=1, distance_upper_bound=_NEAR)
    flat, texture, symmetries = (
        thumbnails.reshape(len(low), -1),
        _texture(thumbnails),
        _symmetries(thumbnails.shape[1:]),
    )
    references, pairs = texture[:: -(-len(texture) // _REFERENCES)], set()
    for one in np.flatnonzero(np.isfinite(distances[:, 1])).tolist():
        others, transformed = (
            indices[one][np.isfinite(distances[one]) & (indices[one] != one)],
            texture[one][symmetries].T,
        )
        usual = np.sort((references @ transformed).max(1))[len(references) * 2 // 3]
        agreement = texture[others] @ transformed
        worst = np.abs(flat[others] - flat[one][symmetries[agreement.argmax(1)]]).max(1) / np.ptp(flat[one])
        # In a small dataset the sample images may themselves be its duplicates.
        allowed = _MOST_UNLIKE * max(1 - usual, min(0.08, 0.02 + 0.3 / len(flat)))
        alike = (1 - agreement.max(1) < allowed) & (worst < (allowed if len(axes) == 2 else _ROUNDING))
        pairs |= {(min(one, other), max(one, other)) for other in others[alike].tolist()}
    return sorted(pairs)


def are_consecutive(thumbnails: np.ndarray) -> bool:
    """Returns whether nearly every image resembles the next more than distant ones, as slices do."""
    if len(thumbnails) < 12:
        return False
    texture = _texture(thumbnails)
    near, *far = ((texture * np.roll(texture, len(texture) * k // 8 or 1, 0)).sum(1) for k in range(5))
    return bool((near > np.max(far[1:], 0) + 0.1).mean() > 0.7)
