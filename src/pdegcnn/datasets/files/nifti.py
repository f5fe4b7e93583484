"""Reads and writes NIfTI, and brings the axes of any scan into one order."""

import gzip
import logging
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdegcnn.datasets.files.grid import Grid, check_volume
from pdegcnn.datasets.files.raster import MARK, Raster, check_size
from pdegcnn.errors import InputError

_AXES = "IPL"  # z, y and x run to inferior, posterior and left, so a slice shows as a radiologist expects
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the header's code for its unit
_VERSIONS = {348: "Nifti1Image", 540: "Nifti2Image"}  # by the size of the header, which is its first field


def version_of(start: bytes) -> str | None:
    """Returns the name of nibabel's class for a file that starts with these bytes, or None if it is no NIfTI."""
    return _VERSIONS.get(int.from_bytes(start[:4], "little")) or _VERSIONS.get(int.from_bytes(start[:4], "big"))


def load(file: IO[bytes]) -> Any:
    import nibabel

    nibabel.imageglobals.logger.setLevel(logging.CRITICAL + 1)  # it logs what it then mends or raises
    version = version_of(file.read(4))
    file.seek(0)
    return getattr(nibabel, str(version)).from_stream(file)


def decode_nifti(file: IO[bytes], dimensions: int) -> Raster:
    """Decodes a NIfTI file. Any axes after the third become channels."""
    image = load(file)
    check_stored(image.shape, dimensions)
    voxels = np.asanyarray(image.dataobj)  # with the header's scaling
    file.read(1)  # gzip checks its sum at the end
    if voxels.dtype.names:
        voxels = np.stack([voxels[name] for name in voxels.dtype.names[:3]], -1)
    kind = np.float32 if voxels.dtype != image.get_data_dtype() and voxels.dtype.kind == "f" else voxels.dtype.type
    unit = _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8, 1.0)
    affine = np.diag([unit, unit, unit, 1]) @ image.affine
    return to_raster(voxels.reshape(*(*image.shape, 1, 1)[:3], -1).astype(kind, copy=False), affine, dimensions)


def check_stored(shape: tuple[int, ...], dimensions: int) -> None:
    """Raises if a header's shape (x, y, z, channels…) is too large, or does not suit `dimensions`."""
    sides, channels = (*shape, 1, 1)[2::-1], int(np.prod(shape[3:], dtype=float))
    if dimensions == 3:
        check_volume(sides, channels)
    elif min(sides) > 1:
        raise InputError("is a volume, but the network is for images. The volume/ configs are for volumes.")
    else:
        check_size(sorted(sides)[1], max(sides), channels)


def to_raster(voxels: np.ndarray, affine: np.ndarray, dimensions: int, itk: Any = None) -> Raster:
    """Turns voxels [X, Y, Z, C] with an affine [4, 4] to RAS millimetres into a Raster.

    A volume is reoriented. A single slice stays as it is stored, so that a PNG mask fits it.
    """
    from nibabel import orientations

    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError("has an affine that gives its voxels no volume.")
    upright = orientations.ornt_transform(orientations.io_orientation(affine), orientations.axcodes2ornt(_AXES))
    order = upright if dimensions == 3 else np.array([[2, 1], [1, 1], [0, 1]])
    affine = (affine @ orientations.inv_ornt_aff(order, voxels.shape[:3]))[:3]
    voxels = np.ascontiguousarray(orientations.apply_orientation(voxels, order))
    grid = Grid(voxels.shape[:3], tuple(np.linalg.norm(affine[:, :3], axis=0).tolist()), affine, order, itk)
    return (
        Raster.of_volume(voxels, grid) if dimensions == 3 else Raster(voxels.squeeze(grid.shape.index(1)), plane=grid)
    )


def as_stored(voxels: np.ndarray, grid: Grid) -> np.ndarray:
    """Returns [D, H, W, ...] with its first three axes in the order and direction of the file."""
    if grid.order is None:
        return voxels
    axes, signs = grid.order.astype(int).T
    return np.flip(np.moveaxis(voxels, axes, range(3)), tuple(np.flatnonzero(signs < 0).tolist()))


def reorient_like(voxels: np.ndarray, own: Grid, other: Grid) -> np.ndarray:
    """Reorients [D, H, W, ...] as if its file had the geometry of `other`. A TIFF's axes are a NIfTI's reversed."""
    stored = voxels.swapaxes(0, 2) if own.order is None else as_stored(voxels, own)
    if other.order is None:
        return stored.swapaxes(0, 2)
    axes, signs = other.order.astype(int).T
    return np.moveaxis(np.flip(stored, tuple(np.flatnonzero(signs < 0).tolist())), range(3), axes)


def write_nifti(voxels: np.ndarray, grid: Grid, like: IO[bytes], path: Path, compressed: bool) -> None:
    """Writes voxels with the header of the file `like`, and so with its affines, their codes and its units."""
    source = load(like)
    header = source.header.copy()
    header.extensions.clear()
    header.set_data_dtype(voxels.dtype)
    header.set_intent("none")
    header["descrip"], header["cal_min"], header["cal_max"] = MARK, 0, 0
    content = type(source)(as_stored(voxels, grid), None, header).to_bytes()
    path.write_bytes(gzip.compress(content, 3, mtime=0) if compressed else content)


def has_mark(file: IO[bytes]) -> bool:
    return load(file).header["descrip"] == MARK.encode()
