"""Shows a volume as one image of three orthogonal slices."""

import numpy as np


def middle_of(label: np.ndarray) -> tuple[int, ...]:
    """Returns, for each axis of a label [D, H, W], the slice with the most foreground, or else the middle one."""
    counts = [(label > 0).sum(tuple(other for other in range(3) if other != axis)) for axis in range(3)]
    return tuple(int(found.argmax()) if found.any() else len(found) // 2 for found in counts)


def three_slices(
    volume: np.ndarray, through: tuple[int, ...] | None = None, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Returns the slices across z, y and x of a volume [D, H, W, ...] side by side, as [rows, columns, ...].

    They pass `through` a voxel, by default the middle one, and are resized as if the volume had `shape`.
    """
    sources = [np.arange(new) * old // new for old, new in zip(volume.shape, shape or volume.shape[:3], strict=False)]
    planes = [
        volume.take(index, axis)[np.ix_(*sources[:axis], *sources[axis + 1 :])]
        for axis, index in enumerate(through or [side // 2 for side in volume.shape[:3]])
    ]
    height, channel_axes = max(map(len, planes)), [(0, 0) for _ in volume.shape[3:]]
    padded = [np.pad(plane, [(0, height - len(plane)), (0, 2), *channel_axes]) for plane in planes]
    return np.concatenate(padded, 1)[:, :-2]
