import numpy as np

from pdegcnn.scores.registry import register_score


@register_score("iou", higher_is_better=True)
def iou(predicted: np.ndarray, label: np.ndarray) -> float:
    """|P ∩ L| / |P ∪ L|, and 1 if both are empty."""
    union = np.count_nonzero(predicted | label)
    return float(np.count_nonzero(predicted & label) / union) if union else 1.0
