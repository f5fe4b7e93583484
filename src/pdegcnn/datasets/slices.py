"""A volume as a picture."""

import numpy as np


def middle_of(label: np.ndarray) -> tuple[int, ...]:
    """The slice on each axis that shows the most foreground, or the middle one if there is none."""
    counts = [(label > 0).sum(tuple(other for other in range(3) if other != axis)) for axis in range(3)]
    return tuple(int(found.argmax()) if found.any() else len(found) // 2 for found in counts)


def three_slices(
    volume: np.ndarray, through: tuple[int, ...] | None = None, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """[D, H, W, ...] → [rows, columns, ...]: the slices across z, y and x side by side, stretched to `shape`."""
    picks = [(np.arange(n) * old // n) for old, n in zip(volume.shape, shape or volume.shape[:3], strict=False)]
    planes = [
        volume.take(place, axis)[np.ix_(*picks[:axis], *picks[axis + 1 :])]
        for axis, place in enumerate(through or [extent // 2 for extent in volume.shape[:3]])
    ]
    height, rest = max(map(len, planes)), [(0, 0)] * (volume.ndim - 3)
    padded = [np.pad(plane, [(0, height - len(plane)), (0, 2), *rest]) for plane in planes]
    return np.concatenate(padded, 1)[:, :-2]
