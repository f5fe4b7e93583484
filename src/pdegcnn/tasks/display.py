"""Single cases as they are shown in reports and in W&B."""

from typing import NamedTuple

import numpy as np
from torch import Tensor


class EvaluatedCase(NamedTuple):
    """One case with the network's output for it, on the CPU and without a batch axis."""

    name: str
    image: Tensor
    target: Tensor
    output: Tensor


class Example(NamedTuple):
    """A picture is [H, W, 3] in [0, 1]. The target and the prediction are pictures if the task is dense, else text."""

    image: np.ndarray
    label: np.ndarray | str
    predicted: np.ndarray | str
    legend: str = ""  # what the colours mean


def to_rgb(values: Tensor, low: float = 0.0, high: float = 1.0, depth: int | None = None) -> np.ndarray:
    """Return a picture of [C, H, W], or of one slice of [C, D, H, W], by default the middle one.

    Anything but three channels is shown as their mean, in grey.
    """
    if values.dim() == 4:
        values = values[:, values.shape[1] // 2 if depth is None else depth]
    values = values.float()
    if len(values) != 3:
        values = values.mean(0).expand(3, -1, -1)
    return ((values - low) / (high - low or 1)).clamp(0, 1).movedim(0, -1).numpy()
