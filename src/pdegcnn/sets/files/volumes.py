"""The volumes that we write, in the format and on the grid of the file that they were made from."""

from pathlib import Path

import numpy as np

from pdegcnn.common.files import atomic
from pdegcnn.sets.files import nifti, png, stacks
from pdegcnn.sets.files.decode import opened
from pdegcnn.sets.files.grid import Grid


def suffix_for(source: Path, grid: Grid) -> str:
    return ".tif" if grid.affine is None else ".nii" if source.suffix.lower() == ".nii" else ".nii.gz"


def save_volume(voxels: np.ndarray, grid: Grid, source: Path, path: Path) -> None:
    with atomic(path) as temporary, opened(source) as like:
        if grid.affine is None:
            stacks.write_stack(voxels, grid, temporary)
        else:
            nifti.write_nifti(voxels, grid, like, temporary, path.suffix == ".gz")


def is_ours(path: Path) -> bool:
    """Whether an image or a volume has the mark of those that we write."""
    if path.suffix == ".png":
        return png.is_ours(path)
    try:
        with opened(path) as file:
            return stacks.has_mark(file) if path.suffix == ".tif" else nifti.has_mark(file)
    except Exception:  # whatever is wrong with it, we did not write it
        return False
