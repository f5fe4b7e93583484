"""A decoded file, and the limits on its size."""

from dataclasses import dataclass

import numpy as np

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.errors import InputError

MAX_PIXELS = 2**27  # 11,585²
MAX_CHANNELS = 256
ORIENTATION = 274  # the TIFF and EXIF tag
MARK = "pdegcnn"  # in the files that we write, so that a later command can tell them from the user's own


@dataclass
class Raster:
    """A decoded image or volume. A volume's slices are stacked as [D·H, W, C], so that code for images applies."""

    pixels: np.ndarray  # [H, W, C] in the file's type. A palette is looked up, but `orientation` is not applied
    alpha: np.ndarray | None = None  # [H, W], if the file marks a channel as such
    orientation: int = 1
    lossy: bool = False
    indices: np.ndarray | None = None  # [H, W], if the file has a palette
    grid: Grid | None = None  # of a volume
    plane: Grid | None = None  # of an image whose file says where it lies or how large a pixel is, as one slice
    inverted: bool = False  # whether `pixels` have passed through ImageJ's inverting LUT
    ct: bool = False

    @classmethod
    def of_volume(cls, voxels: np.ndarray, grid: Grid) -> "Raster":
        return cls(voxels.reshape(-1, *voxels.shape[2:]), grid=grid)


def unstacked(pixels: np.ndarray, grid: Grid | None) -> np.ndarray:
    """Reshapes a volume's [D·H, W, ...] to [D, H, W, ...]. An image is returned as it is."""
    return pixels.reshape(*grid.shape, *pixels.shape[2:]) if grid else pixels


def check_size(height: int, width: int, channels: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise InputError(f"is {width}×{height}, above the limit of {MAX_PIXELS:,} pixels.")
    if channels > MAX_CHANNELS or height * width * channels > 4 * MAX_PIXELS:
        raise InputError(f"has {channels} channels, above the limit of {MAX_CHANNELS}, or {4 * MAX_PIXELS:,} values.")


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Applies an EXIF orientation to [H, W, ...]."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undoes `upright`."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))
