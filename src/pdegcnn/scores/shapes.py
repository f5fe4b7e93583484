"""What several scores share: the box around masks, and the distances between their surfaces."""

from collections.abc import Sequence

import numpy as np
import scipy


def cropped(*masks: np.ndarray) -> list[np.ndarray]:
    """To the box that holds them all, since an organ is a small part of its scan. They must not all be empty."""
    (box,) = scipy.ndimage.find_objects(np.any(masks, 0).view(np.uint8))
    return [mask[box] for mask in masks]


def surface_distances(one: np.ndarray, other: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """From each surface voxel of `one` to the nearest of `other`, and back. Neither mask may be empty."""
    here, there = (np.argwhere(_surface(mask)) * np.asarray(spacing, float) for mask in cropped(one, other))
    return scipy.spatial.KDTree(there).query(here)[0], scipy.spatial.KDTree(here).query(there)[0]


def _surface(mask: np.ndarray) -> np.ndarray:
    """The voxels that share a side with the background or with the image's edge."""
    return mask & ~scipy.ndimage.binary_erosion(mask)
