import math
from collections.abc import Sequence

import numpy as np

from pdegcnn.scores.registry import register_score
from pdegcnn.scores.shapes import surface_distances


@register_score("hd95", higher_is_better=False)
def hd95(predicted: np.ndarray, label: np.ndarray, spacing: Sequence[float]) -> float:
    """The larger of the 95th percentiles of the distances from each surface to the other.

    An empty prediction gets the image's diagonal, which is worse than any other and can still be averaged.
    """
    if not label.any():
        return np.nan
    if not predicted.any():
        return math.hypot(*np.multiply(label.shape, spacing))
    return max(float(np.percentile(distances, 95)) for distances in surface_distances(predicted, label, spacing))
