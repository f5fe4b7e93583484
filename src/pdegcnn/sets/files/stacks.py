"""TIFF stacks as volumes, with the voxel size that ImageJ or OME gives them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from pdegcnn.errors import InputError
from pdegcnn.sets.files.grid import Grid, check_volume
from pdegcnn.sets.files.raster import MARK, Raster
from pdegcnn.sets.files.tiff import as_shown, full_size

_MICRONS = ("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer")
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "inch": 25.4, "nm": 1e-6} | dict.fromkeys(_MICRONS, 1e-3)
_MOST_CHANNELS = 4  # ImageJ's format calls an unnamed axis channels, and more than these are then taken for slices


def decode_stack(file: IO[bytes]) -> Raster:
    with _strictly(), tifffile.TiffFile(file, name="volume.tif") as tiff:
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
        return Raster.of_volume(as_shown(voxels, first), Grid(size, _spacing(tiff)))


def _depth_axis(axes: str, shape: tuple[int, ...]) -> int | None:
    if "Z" in axes and "T" in axes:
        raise InputError("is a series of volumes in time. Save each as a file of its own.")
    unnamed = [n for n, name in enumerate(axes) if name not in "YXCS"]
    many = [n for n, name in enumerate(axes) if name == "C" and shape[n] > _MOST_CHANNELS]
    return axes.index("Z") if "Z" in axes else max(unnamed or many, key=shape.__getitem__, default=None)


def _spacing(tiff: Any) -> tuple[float, ...] | None:
    sides: list[float] = []
    if tiff.is_ome:
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        units = (_MILLIMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0) for axis in "ZYX")
        sides = [float(pixels.get(f"PhysicalSize{axis}", 0)) * unit for axis, unit in zip("ZYX", units, strict=True)]
    elif (meta := tiff.imagej_metadata) and ("spacing" in meta or meta.get("unit", "pixel") not in ("pixel", "pixels")):
        across, down = tiff.pages.first.resolution
        for name, side in (("zunit", meta.get("spacing", 1)), ("yunit", 1 / down), ("unit", 1 / across)):
            sides.append(abs(float(side)) * _MILLIMETRES.get(str(meta.get(name, meta.get("unit"))).lower(), 1.0))
    return tuple(sides) if sides and all(0 < side < np.inf for side in sides) else None


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns the slices before the break."""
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
    depth, height, width = grid.spacing or (1, 1, 1)
    unit, scale = ("um", 1e3) if width < 0.1 else ("mm", 1)
    metadata = {"axes": "ZYX"} | ({"spacing": depth * scale, "unit": unit} if grid.spacing else {})
    resolution = 1 / (width * scale), 1 / (height * scale)
    tifffile.imwrite(path, voxels, imagej=True, resolution=resolution, metadata=metadata, software=MARK)


def has_mark(file: IO[bytes]) -> bool:
    with tifffile.TiffFile(file, name="volume.tif") as tiff:
        return tiff.pages.first.software == MARK
