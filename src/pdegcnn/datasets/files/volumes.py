"""Writes predictions in the format and geometry of the file that they were made from."""

from pathlib import Path

import numpy as np
import tifffile

from pdegcnn.common.files import atomic
from pdegcnn.datasets.files import itk, nifti, png, stacks
from pdegcnn.datasets.files.decode import opened
from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.listing import suffix
from pdegcnn.datasets.files.raster import MARK
from pdegcnn.datasets.files.tiff import georeference

_ONE_FILE = {".nrrd": ".nrrd", ".nhdr": ".nrrd", ".mha": ".mha", ".mhd": ".mha"}


def suffix_for(source: Path, grid: Grid | None) -> str:
    """Returns the extension for a prediction: .png if the source has no geometry, and NIfTI for DICOM."""
    if grid and grid.affine is not None:
        return _ONE_FILE.get(suffix(source), ".nii" if source.suffix.lower() == ".nii" else ".nii.gz")
    return ".tif" if (grid and grid.shape[0] > 1) or georeference(source) else ".png"


def save_like(values: np.ndarray, grid: Grid | None, source: Path, path: Path) -> None:
    """Writes an image [H, W] or a volume [D, H, W], with or without a last axis of channels, in `source`'s geometry."""
    if grid:
        values = values.reshape(*grid.shape, -1)
    if values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    with atomic(path) as temporary:
        if grid and grid.itk:
            itk.write_itk(values, grid, temporary, "mask" + suffix_for(source, grid))
        elif grid and grid.affine is not None:
            with opened(source) as like:
                nifti.write_nifti(values, grid, like, temporary, path.suffix == ".gz")
        elif grid and grid.shape[0] > 1:
            stacks.write_stack(values, grid, temporary)
        else:
            _write_tiff(values[0] if grid else values, source, temporary)


def _write_tiff(pixels: np.ndarray, source: Path, path: Path) -> None:
    tifffile.imwrite(
        path,
        pixels,
        photometric="rgb" if pixels.shape[2:] == (3,) else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        compression="zlib",
        software=MARK,
        extratags=georeference(source),
    )


def is_ours(path: Path) -> bool:
    """Returns whether an image or a volume has the mark of the files that we write."""
    if path.suffix == ".png":
        return png.is_ours(path)
    try:
        if path.suffix in _ONE_FILE:
            return itk.has_mark(path)
        with opened(path) as file:
            return stacks.has_mark(file) if path.suffix == ".tif" else nifti.has_mark(file)
    except Exception:  # whatever is wrong with it, we did not write it
        return False
