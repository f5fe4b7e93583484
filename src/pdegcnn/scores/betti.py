import numpy as np
import scipy
import skimage

from pdegcnn.scores.registry import register_score
from pdegcnn.scores.shapes import cropped


@register_score("betti", higher_is_better=False, columns=("betti0", "betti1"))
def betti(predicted: np.ndarray, label: np.ndarray) -> tuple[float, float]:
    """The absolute errors in the number of connected components, and in the number of loops."""
    if not label.any():
        return np.nan, np.nan
    found, true = betti_numbers(predicted), betti_numbers(label)
    return abs(found[0] - true[0]), abs(found[1] - true[1])


def betti_numbers(mask: np.ndarray) -> tuple[int, int]:
    """Return β₀ and β₁, from χ = β₀ − β₁ + β₂. Foreground that meets at a corner is connected; background is not."""
    if not mask.any():
        return 0, 0
    (mask,) = cropped(mask)
    components = scipy.ndimage.label(mask, np.ones((3,) * mask.ndim))[1]
    cavities = scipy.ndimage.label(~np.pad(mask, 1))[1] - 1 if mask.ndim == 3 else 0
    return components, components + cavities - int(skimage.measure.euler_number(mask, connectivity=mask.ndim))
