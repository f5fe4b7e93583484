"""Decodes TIFF images of any bit depth. Both their samples and their pages count as channels."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import ORIENTATION, Raster, check_size
from pdegcnn.errors import InputError

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
LOSSY = (6, 7, 34892)  # the JPEG compressions
_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB = 0, 1, 2
_MICRONS = ("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer")
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "inch": 25.4, "nm": 1e-6} | dict.fromkeys(_MICRONS, 1e-3)
_GEOREFERENCE = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # GeoTIFF's tags, and the RPC coefficients
_ALPHAS = (1, 2)  # the kinds of extra sample that are transparency

for _name in ("tifffile", "PIL.TiffImagePlugin"):  # they log what they then raise
    logging.getLogger(_name).addHandler(logging.NullHandler())


def decode_tiff(file: IO[bytes]) -> Raster | None:
    """Decodes a TIFF, or returns None to leave it to Pillow: one page of up to 8 bits that needs converting."""
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        if not tiff.series:
            raise InputError("is damaged or cut short: it holds no whole image.")
        stacks = full_size(tiff.series)
        page = stacks[0].keyframe
        plain = page.photometric in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB) and page.compression not in LOSSY
        bits = int(np.max(page.bitspersample))
        shallow = (bits < 8 and not _from_booleans(stacks[0])) or (bits == 8 and not plain)
        if len(stacks) == 1 and len(stacks[0]) == 1 and shallow:
            return None
        check_size(page.imagelength, page.imagewidth)
        area = page.imagelength * page.imagewidth
        if not _channels_last(stacks[0]):
            check_size(page.imagelength, page.imagewidth, sum(stack.size for stack in stacks) // area)
        if len({stack.dtype for stack in stacks}) > 1:
            raise InputError("has pages of different types. Save its channels with the same number of bits.")
        colours, alphas = zip(*map(_channels, stacks), strict=True)
        orientation = int(page.tags.valueof(ORIENTATION, 1))
        pixels, sides = np.concatenate(colours, 2), voxel_size(tiff, "YX")
        plane = Grid((1, *pixels.shape[:2]), (1.0, *sides)) if sides else None
        return Raster(pixels, alphas[0], orientation, page.compression in LOSSY, plane=plane, inverted=inverts(tiff))


def inverts(tiff: Any) -> bool:
    """Returns whether ImageJ saved the file with an inverting LUT, which changes only how it is shown."""
    return (
        tiff.is_imagej and tiff.pages.first.photometric == _MIN_IS_WHITE and tiff.pages.first.bitspersample in (8, 16)
    )


def voxel_size(tiff: Any, axes: str) -> tuple[float, ...] | None:
    """Returns the size in millimetres that OME or ImageJ states. A depth without a unit gives proportions."""
    sides: list[float] = []
    with suppress(ValueError, LookupError, TypeError, ArithmeticError, SyntaxError):
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            units = {axis: _MILLIMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0) for axis in axes}
            sides = [float(pixels.get(f"PhysicalSize{axis}", 0)) * units[axis] for axis in axes]
        elif meta := tiff.imagej_metadata:
            across, down = tiff.pages.first.resolution
            stated = [("zunit", meta.get("spacing", 1)), ("yunit", 1 / down), ("unit", 1 / across)][-len(axes) :]
            unit = str(meta.get("unit", "")).strip().lower()
            if unit not in ("", "pixel", "pixels") or ("Z" in axes and len({side for _, side in stated}) > 1):
                sides = [abs(side) * _MILLIMETRES.get(str(meta.get(key, unit)).lower(), 1.0) for key, side in stated]
    return tuple(sides) if sides and all(0 < side < np.inf for side in sides) else None


def georeference(path: Path) -> list[tuple[Any, ...]]:
    """Returns a file's GeoTIFF tags, in the form that tifffile writes."""
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # any other file has none
        tags = [tag for tag in tiff.pages.first.tags.values() if tag.code in _GEOREFERENCE]
        return [(tag.code, tag.dtype, 0 if isinstance(tag.value, str) else tag.count, tag.value, True) for tag in tags]
    return []


def full_size(series: list[Any]) -> list[Any]:
    """Returns the series that are no thumbnails. A file that was written page by page has a series for each."""
    sizes = [(stack.keyframe.imagelength, stack.keyframe.imagewidth) for stack in series]
    height, width = largest = max(sizes, key=np.prod)
    for stack, size in zip(series, sizes, strict=True):
        if size != largest and not stack.keyframe.is_reduced and 2 * size[0] * size[1] > height * width:
            raise InputError(f"has pages of {width}×{height} and of {size[1]}×{size[0]}, which cannot be channels.")
    return [stack for stack, size in zip(series, sizes, strict=True) if size == largest]


def _channels_last(stack: Any) -> bool:
    """Returns whether this is an array [H, W, 2] that tifffile, by default, wrote as H pages of W×2."""
    return stack.kind == "shaped" and stack.axes == "QYX" and stack.shape[2] <= 16 < min(stack.shape[:2])


def _from_booleans(stack: Any) -> bool:
    """Returns whether this is an array of bool, which tifffile marks as min-is-white though true is white."""
    return stack.kind == "shaped" and stack.dtype == bool


def _channels(stack: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns a series as its channels [H, W, C] and its alpha [H, W], if it has one."""
    page, pixels, alpha = stack.keyframe, stack.asarray(), None
    if _channels_last(stack):
        return pixels, None
    pixels = np.moveaxis(pixels, (stack.axes.index("Y"), stack.axes.index("X")), (0, 1))
    if "S" in stack.axes and page.extrasamples and page.extrasamples[-1] in _ALPHAS:
        pixels = np.moveaxis(pixels, 2 + stack.axes.replace("Y", "").replace("X", "").index("S"), -1)
        pixels, alpha = pixels[..., :-1], pixels[..., -1].reshape(*pixels.shape[:2], -1)[..., 0]
    return as_shown(pixels.reshape(*pixels.shape[:2], -1), stack), alpha


def as_shown(pixels: np.ndarray, stack: Any) -> np.ndarray:
    """Returns the pixels with white as the highest value."""
    if stack.keyframe.photometric == _MIN_IS_WHITE and not _from_booleans(stack):
        pixels = _inverted(pixels, stack.keyframe.bitspersample)
    return pixels * np.uint8(255) if pixels.dtype == bool else pixels


def _inverted(pixels: np.ndarray, bits: int) -> np.ndarray:
    if pixels.dtype.kind == "u":
        return pixels.dtype.type(2**bits - 1) - pixels
    if pixels.dtype.kind == "f":
        return 1 - pixels
    return ~pixels
