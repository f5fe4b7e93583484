import numpy as np

from pdegcnn.scores.registry import register_score


@register_score("iou", higher_is_better=True)
def iou(predicted: np.ndarray, label: np.ndarray) -> float:
    """|P ∩ L| / |P ∪ L|, for the prediction P and the label L."""
    if not label.any():
        return np.nan
    return float(np.count_nonzero(predicted & label) / np.count_nonzero(predicted | label))
