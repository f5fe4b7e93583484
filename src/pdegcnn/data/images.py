"""Reads image files as people have them."""

import gzip
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from pdegcnn.errors import InputError, summarize
from pdegcnn.geometry.images import resize

MAX_PIXELS = 100_000_000
MAX_CHANNELS = 256
SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".gif", ".ppm", ".pgm", ".pbm", ".pnm", ".bmp", ".webp"}
_FORMATS = ("TIFF", "PNG", "JPEG", "GIF", "PPM", "BMP", "WEBP")
_ORIENTATION, _BITS_PER_SAMPLE, _SAMPLES_PER_PIXEL = 274, 258, 277  # TIFF and EXIF tags

for _name in ("tifffile", "PIL.TiffImagePlugin"):  # they log what they then raise
    logging.getLogger(_name).addHandler(logging.NullHandler())


def is_clutter(name: str) -> bool:
    """What operating systems and archivers leave behind: .DS_Store, ._*, __MACOSX."""
    return name.startswith(".") or name == "__MACOSX"


def stem(path: Path) -> str:
    """The name without .ppm.gz or the like."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def list_images(folder: Path) -> list[Path]:
    """Every image below `folder`, in a fixed order."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(f for f in folders if not is_clutter(f) and os.path.realpath(Path(parent, f)) not in seen)
        for name in names:
            if not is_clutter(name) and Path(name.lower().removesuffix(".gz")).suffix in SUFFIXES:
                found.append(Path(parent, name))
    return sorted(found)


def looks_like_web_page(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<head"))


def read_pixels(path: Path) -> np.ndarray:
    """[H, W, C] as uint8, uint16 or float32 in [0, 1], upright, with a palette looked up and any alpha kept."""
    try:
        with _open(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pixels, orientation = _decode(file)
            return _upright(_standard_type(pixels), orientation)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except Image.DecompressionBombError:
        raise InputError(f"{path} has more pixels than the limit of {MAX_PIXELS:,}.") from None
    except Exception as error:  # decoders report damage with many types
        if isinstance(error, OSError) and error.filename:
            raise InputError(summarize(error)) from None
        raise InputError(f"{path} is damaged or cut short. {summarize(error)}") from None


def read_image(path: Path, channels: int) -> np.ndarray:
    """[H, W, channels]. Grey and colour are converted into each other, and alpha is dropped unless it is asked for."""
    pixels = read_pixels(path)
    found = pixels.shape[2]
    if found == channels:
        return pixels
    if found > 4 or channels not in (1, 3):
        raise InputError(f"{path} has {found} channels, but the network takes {channels} (model.in_channels).")
    pixels = pixels[..., :1] if found <= 2 else pixels[..., :3]
    if pixels.shape[2] == 3 and channels == 1:
        grey = pixels @ np.array([[0.299], [0.587], [0.114]])
        return (grey if pixels.dtype.kind == "f" else grey.round()).astype(pixels.dtype)
    return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:2], channels)))


def full_scale(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max


def to_tensor(pixels: np.ndarray) -> Tensor:
    """[..., H, W, C] → float32 [..., C, H, W] in [0, 1]."""
    return torch.from_numpy(np.moveaxis(pixels, -1, -3).astype(np.float32, order="C")).div_(full_scale(pixels))


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        if not start:
            raise InputError("is empty.")
        if looks_like_web_page(start):
            raise InputError("is a web page, not an image. Download it again.")
        # By content: browsers unpack .gz downloads and keep the name.
        yield gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file


def _check_size(height: int, width: int, channels: int = 1) -> None:
    if height * width > MAX_PIXELS:
        raise InputError(f"is {width}×{height}, above the limit of {MAX_PIXELS:,} pixels.")
    if channels > MAX_CHANNELS or height * width * channels > 4 * MAX_PIXELS:
        raise InputError(f"has {channels} channels, above the limit of {MAX_CHANNELS}, or {4 * MAX_PIXELS:,} values.")


def _decode(file: IO[bytes]) -> tuple[np.ndarray, int]:
    """The pixels as they are stored, and their EXIF orientation."""
    start = file.read(32)
    file.seek(0)
    tiff = start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
    try:
        image: Any = Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        if tiff:
            return _decode_deep_tiff(file)
        raise InputError(f"is not an image in a known format ({', '.join(_FORMATS)}), or is cut short.") from None
    _check_size(image.height, image.width)

    # Pillow holds at most four channels, and only 8 bits of each if there are several.
    if tiff:
        samples, bits = image.tag_v2.get(_SAMPLES_PER_PIXEL, 1), max(image.tag_v2.get(_BITS_PER_SAMPLE, (1,)))
        if samples > len(image.getbands()) or (samples > 1 and bits > 8) or (samples == 1 and image.n_frames > 1):
            return _decode_deep_tiff(file)
    elif image.format == "PNG" and start[24] == 16 and start[25] != 0:
        import imagecodecs

        orientation = image.getexif().get(_ORIENTATION, 1)
        file.seek(0)
        return imagecodecs.png_decode(file.read()), orientation
    elif image.format in ("GIF", "PNG", "WEBP") and image.is_animated:
        raise InputError("is an animation. Save the frame that you mean as an image of its own.")

    image.load()  # which turns a TIFF upright and clears its tag
    orientation = image.getexif().get(_ORIENTATION, 1)
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("CMYK", "YCbCr", "RGBX"):
        image = image.convert("RGB")
    return np.atleast_3d(np.asarray(image.convert("L") if image.mode == "1" else image)), orientation


def _decode_deep_tiff(file: IO[bytes]) -> tuple[np.ndarray, int]:
    """Samples and pages both count as channels."""
    import tifffile

    file.seek(0)
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        if not tiff.series:
            raise InputError("is damaged or cut short: it holds no whole image.")
        series = tiff.series[0]
        axes = series.axes.index("Y"), series.axes.index("X")
        height, width = (series.shape[axis] for axis in axes)
        _check_size(height, width, series.size // (height * width))
        pixels = np.moveaxis(series.asarray(), axes, (0, 1)).reshape(height, width, -1)
        return pixels, int(series.keyframe.tags.valueof(_ORIENTATION, 1))


def _standard_type(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    top = 1 if pixels.dtype.kind == "f" else 65535
    if not (pixels.min() >= 0 and pixels.max() <= top):
        raise InputError(
            f"holds {pixels.dtype.name} values from {pixels.min():g} to {pixels.max():g}, so its white level is "
            "unknown. Save it with 8 or 16 bits, or as floats from 0 to 1."
        )
    return pixels.astype(np.float32 if top == 1 else np.uint16)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def read_resized(path: Path, channels: int, size: int) -> tuple[Tensor]:
    return (resize(to_tensor(read_image(path, channels))[None], size, size)[0],)
