from collections.abc import Sequence

import numpy as np

from pdegcnn.errors import InputError
from pdegcnn.scores.registry import register_score
from pdegcnn.scores.shapes import surface_distances

_ROUNDING = 1e-5  # a header's 1 mm is seldom exactly 1, and a neighbour must not fall outside a tolerance of 1 for that


@register_score("nsd", higher_is_better=True)
def nsd(predicted: np.ndarray, label: np.ndarray, spacing: Sequence[float], tolerance: float | None = None) -> float:
    """Surface Dice: the share of both surfaces' voxels that lie within `tolerance` of the other surface.

    By default that is 1 mm, but at least one pixel and at most two. 1 mm would cover a whole micrograph.
    """
    if tolerance is None:
        tolerance = min(max(1.0, min(spacing)), 2 * min(spacing))
    if tolerance < 0:
        raise InputError(f"Its tolerance must be at least 0, not {tolerance}.")
    if not label.any():
        return np.nan
    if not predicted.any():
        return 0.0
    return float((np.concatenate(surface_distances(predicted, label, spacing)) <= tolerance * (1 + _ROUNDING)).mean())
