"""What several scores share: the box around masks, and the distances between their surfaces."""

from collections.abc import Sequence

import numpy as np
import scipy


def cropped(*masks: np.ndarray) -> list[np.ndarray]:
    """Crop the masks, not all empty, to the box that holds them. An organ is a small part of its scan."""
    (box,) = scipy.ndimage.find_objects(np.any(masks, 0).view(np.uint8))
    return [mask[box] for mask in masks]


def surface_distances(one: np.ndarray, other: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances from each surface voxel of `one` to the nearest of `other`, and back. Both have voxels."""
    here, there = (np.argwhere(_surface(mask)) * np.asarray(spacing, float) for mask in cropped(one, other))
    return scipy.spatial.KDTree(there).query(here)[0], scipy.spatial.KDTree(here).query(there)[0]


def _surface(mask: np.ndarray) -> np.ndarray:
    """Return the voxels that share a side with the background or with the image's edge."""
    return mask & ~scipy.ndimage.binary_erosion(mask)
