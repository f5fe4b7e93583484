import numpy as np

from pdegcnn.scores.registry import register_score


@register_score("dice", higher_is_better=True)
def dice(predicted: np.ndarray, label: np.ndarray) -> float:
    """2|P ∩ L| / (|P| + |L|), and 1 if both are empty."""
    total = np.count_nonzero(predicted) + np.count_nonzero(label)
    return float(2 * np.count_nonzero(predicted & label) / total) if total else 1.0
