"""Reads and writes TIFF stacks as volumes, with the voxel size that ImageJ or OME gives them."""

import dataclasses
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO

import numpy as np
import tifffile

from pdegcnn.datasets.files.grid import Grid, check_volume
from pdegcnn.datasets.files.listing import stem
from pdegcnn.datasets.files.raster import MARK, Raster
from pdegcnn.datasets.files.tiff import as_shown, full_size, inverts, voxel_size
from pdegcnn.errors import InputError

_MOST_CHANNELS = 4  # ImageJ's format calls an unnamed axis channels, and more than these are then taken for slices


def decode_stack(file: IO[bytes], path: Path) -> Raster:
    with _raising_for_broken_pages(), tifffile.TiffFile(file, name="volume.tif") as tiff:
        if not tiff.series:
            raise InputError("is damaged or cut short: it holds no whole image.")
        first, *others = series = full_size(tiff.series)
        if others and any(each.shape != first.shape or each.dtype != first.dtype or len(each) > 1 for each in series):
            raise InputError("holds several volumes. Save each as a file of its own.")
        axes, shape = ("Z" + first.axes, (len(series), *first.shape)) if others else (first.axes, first.shape)
        order = [_depth_axis(axes, shape), axes.index("Y"), axes.index("X")]
        size = tuple(1 if axis is None else shape[axis] for axis in order)
        check_volume(size, int(np.prod(shape, dtype=float) / np.prod(size, dtype=float)))
        voxels = np.stack([each.asarray() for each in series]) if others else first.asarray()
        voxels = np.moveaxis(voxels, np.array(order), range(3)).reshape(*size, -1)
        sidecar, time_series = _sidecar_spacing(path), axes[order[0] or 0] == "T"
        grid = Grid(size, sidecar or voxel_size(tiff, "ZYX"), from_sidecar=bool(sidecar), time_series=time_series)
        return dataclasses.replace(Raster.of_volume(as_shown(voxels, first), grid), inverted=inverts(tiff))


def _depth_axis(axes: str, shape: tuple[int, ...]) -> int | None:
    """Returns the index of the axis named Z, or else of the longest that is neither Y, X nor channels."""
    if "Z" in axes and "T" in axes:
        raise InputError("is a time series of volumes. Save each as a file of its own.")
    unnamed = [n for n, name in enumerate(axes) if name not in "YXCS"]
    many = [n for n, name in enumerate(axes) if name == "C" and shape[n] > _MOST_CHANNELS]
    return axes.index("Z") if "Z" in axes else max(unnamed or many, key=shape.__getitem__, default=None)


def sidecar_of(path: Path) -> Path | None:
    """Returns CASE.json, in which nnU-Net keeps the voxel size of CASE.tif or CASE_0000.tif, if it exists."""
    names = (stem(path), re.sub(r"_\d{4}$", "", stem(path)))
    return next(filter(Path.is_file, (path.with_name(f"{name}.json") for name in names)), None)


def _sidecar_spacing(path: Path) -> tuple[float, ...] | None:
    sidecar = sidecar_of(path)
    try:
        sides = tuple(map(float, json.loads(sidecar.read_bytes())["spacing"])) if sidecar else None
    except (ValueError, LookupError, TypeError):  # it is about something else
        return None
    if sides and (len(sides) != 3 or not all(0 < side < np.inf for side in sides)):
        raise InputError(f"has the spacing {list(sides)} in the .json beside it, and not three positive numbers.")
    return sides


@contextmanager
def _raising_for_broken_pages() -> Iterator[None]:
    """Raises for a broken chain of pages, which tifffile only logs before it returns the slices up to the break."""
    logger, complaints = logging.getLogger("tifffile"), BufferingHandler(2**30)
    logger.addHandler(complaints)
    try:
        yield
    finally:
        logger.removeHandler(complaints)
        messages = " ".join(record.getMessage() for record in complaints.buffer)
        if any(words in messages for words in ("page offset", "corrupted", "failed to re", "missing")):
            raise InputError("is damaged or cut short: some of its slices are missing.")


def write_stack(voxels: np.ndarray, grid: Grid, path: Path) -> None:
    """Writes voxels [D, H, W] or [D, H, W, C] with the grid's voxel size."""
    depth, height, width = grid.spacing or (1, 1, 1)
    unit, scale = ("um", 1e3) if width < 0.1 else ("mm", 1)
    metadata: dict[str, object] = {"axes": "ZCYX" if voxels.ndim == 4 else "ZYX"}
    voxels = np.moveaxis(voxels, 3, 1) if voxels.ndim == 4 else voxels
    if voxels.dtype not in (np.uint8, np.uint16, np.int16, np.float32):  # which ImageJ's format lacks
        for axis, side in zip("ZYX", grid.spacing or (), strict=False):
            metadata |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": "mm"}
        tifffile.imwrite(path, voxels, ome=True, photometric="minisblack", metadata=metadata, software=MARK)
        return
    if grid.spacing:
        metadata |= {"spacing": depth * scale, "unit": unit}
    resolution = 1 / (width * scale), 1 / (height * scale)
    tifffile.imwrite(path, voxels, imagej=True, resolution=resolution, metadata=metadata, software=MARK)


def has_mark(file: IO[bytes]) -> bool:
    with tifffile.TiffFile(file, name="volume.tif") as tiff:
        return tiff.pages.first.software == MARK
