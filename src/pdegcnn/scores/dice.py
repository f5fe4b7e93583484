import numpy as np

from pdegcnn.scores.registry import register_score


@register_score("dice", higher_is_better=True)
def dice(predicted: np.ndarray, label: np.ndarray) -> float:
    """2|P ∩ L| / (|P| + |L|), for the prediction P and the label L."""
    if not label.any():
        return np.nan
    return float(2 * np.count_nonzero(predicted & label) / (np.count_nonzero(predicted) + np.count_nonzero(label)))
