"""Distances between the surfaces of two masks."""

from collections.abc import Sequence

import numpy as np
import scipy


def surface_distances(one: np.ndarray, other: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """From each surface voxel of `one` to the nearest of `other`, and back. Neither mask may be empty."""
    (box,) = scipy.ndimage.find_objects((one | other).view(np.uint8))
    here, there = (np.argwhere(_surface(mask[box])) * np.asarray(spacing, float) for mask in (one, other))
    return scipy.spatial.KDTree(there).query(here)[0], scipy.spatial.KDTree(here).query(there)[0]


def _surface(mask: np.ndarray) -> np.ndarray:
    """The voxels that share a side with the background or with the image's edge."""
    return mask & ~scipy.ndimage.binary_erosion(mask)
