import statistics

import numpy as np
import skimage

from pdegcnn.scores.registry import register_score
from pdegcnn.scores.shapes import cropped


@register_score("cldice", higher_is_better=True)
def cldice(predicted: np.ndarray, label: np.ndarray) -> float:
    """The harmonic mean of the share of each mask's skeleton that lies in the other mask (Shit et al., CVPR 2021)."""
    if not label.any():
        return np.nan
    if not predicted.any():
        return 0.0
    predicted, label = cropped(predicted, label)
    shares = float(label[_skeleton(predicted)].mean()), float(predicted[_skeleton(label)].mean())
    return float(statistics.harmonic_mean(shares))


def _skeleton(mask: np.ndarray) -> np.ndarray:
    """Return the skeleton. Thinning in 3D can erase a body of even width, and then the mask itself is returned."""
    skeleton = skimage.morphology.skeletonize(mask)
    return skeleton if skeleton.any() else mask
