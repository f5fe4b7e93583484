"""The geometry of a volume: its shape, voxel size and position."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.errors import InputError

MAX_VOXELS = 2**28  # 512×512×1024
_TOLERANCE = 0.1  # of a voxel, by which the corners of an image and its label may differ


class Grid(NamedTuple):
    shape: tuple[int, ...]  # (D, H, W)
    spacing: tuple[float, ...] | None = None  # of those axes, in millimetres
    affine: Any = None  # from (z, y, x, 1) to the scanner's millimetres, [3, 4]
    order: Any = None  # the nibabel orientation that takes the file's axes to these
    itk: Any = None  # the origin, spacing and direction, if ITK read them
    from_sidecar: bool = False  # whether the spacing is from nnU-Net's CASE.json
    time_series: bool = False  # whether the file says that its depth is time
    cine: bool = False  # whether it is DICOM frames over time, whose spacing in depth is no length
    fault: str = ""  # why a DICOM series is no regular volume, though its slices could be stacked


def format_size(sides: tuple[float, ...]) -> str:
    """Formats (D, H, W) or (H, W) with the width first, as in 640×480."""
    return "×".join(f"{side:.4g}" if isinstance(side, float) else str(side) for side in reversed(sides))


def check_volume(shape: tuple[int, ...], channels: int = 1) -> None:
    """Raises if a shape (D, H, W) is too large, or is a single slice."""
    voxels = np.prod(shape, dtype=float)
    if voxels > MAX_VOXELS or voxels * channels > 2 * MAX_VOXELS:
        size = f"{format_size(shape)} with {channels} channels" if channels > 1 else format_size(shape)
        raise InputError(f"is {size}, above the limit of {MAX_VOXELS:,} voxels, or {2 * MAX_VOXELS:,} values.")
    if min(shape) < 2:
        raise InputError(
            f"is {format_size(shape)}, a single slice and not a volume. The folder/ configs are for images."
        )


def disagreement(own: Grid, other: Grid) -> str | None:
    """Says why two grids of one shape do not coincide, or returns None if they do.

    A TIFF that states no voxel size agrees with any TIFF.
    """
    if (own.affine is None) != (other.affine is None):
        return "only one of them has an affine, so their axes cannot be matched"
    if own.spacing and other.spacing and not np.allclose(own.spacing, other.spacing, rtol=1e-3, atol=0):
        return f"its voxels are {format_size(own.spacing)} mm, and not {format_size(other.spacing)}"
    if own.affine is None or not own.spacing:
        return None
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, side - 1) for side in own.shape))])
    distance = np.linalg.norm(corners @ (own.affine - other.affine).T, axis=1).max()
    return f"its affine puts it up to {distance:.3g} mm away" if distance > _TOLERANCE * min(own.spacing) else None
