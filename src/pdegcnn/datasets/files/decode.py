"""Decodes an image or a volume in any supported format."""

import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from pdegcnn.datasets.files import archives, itk, nifti, stacks, tiff
from pdegcnn.datasets.files.listing import looks_like_web_page
from pdegcnn.datasets.files.raster import MAX_PIXELS, ORIENTATION, Raster, as_stored, check_size
from pdegcnn.errors import InputError, summarize

_FORMATS = ("TIFF", "PNG", "JPEG", "GIF", "PPM", "BMP", "WEBP")
_COMPRESSION = 259  # the TIFF tag
_PPM_HEADER = re.compile(rb"P([36])(?:(?:\s|#[^\r\n]*[\r\n])+(\d+)){3}\s")  # the last number is the white level


def decode(path: Path, dimensions: int = 2) -> Raster:
    """Decodes a file, or raises an InputError that names it. A TIFF's pages are channels in 2D and slices in 3D."""
    try:
        if len(path.parents) > 1 and archives.is_archive(path.parents[1]):
            raster = archives.decode_member(path)
        elif itk.reads(path):
            raster = itk.decode_itk(path, dimensions)
        else:
            with opened(path) as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                raster = _decode(file) if dimensions == 2 else _decode_volume(file, path)
        if raster.pixels.dtype.kind not in "uif":
            raise InputError(f"holds {raster.pixels.dtype.name} values, which are not intensities.")
        return raster
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except Image.DecompressionBombError:
        raise InputError(f"{path} has more pixels than the limit of {MAX_PIXELS:,}.") from None
    except Exception as error:  # decoders report damage with many types
        if isinstance(error, OSError) and error.filename:
            raise InputError(summarize(error)) from None
        raise InputError(f"{path} is damaged or cut short. {summarize(error)}") from None


def jpeg_brightness(path: Path) -> np.ndarray | None:
    """Returns a JPEG's luma [H, W], which clipping its colours has not changed, or None for other formats."""
    with opened(path) as file, Image.open(file, formats=_FORMATS) as image:
        return np.asarray(image) if image.format == "JPEG" and image.draft("L", None) and image.mode == "L" else None


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Opens a file for reading, unpacking it if it is gzipped. Raises for an empty file or a web page."""
    with path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        if not start:
            raise InputError("is empty.")
        if looks_like_web_page(start):
            raise InputError("is a web page, not an image. Download it again.")
        # The content decides, since browsers unpack .gz downloads and keep the name.
        yield gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file


def _decode_volume(file: IO[bytes], path: Path) -> Raster:
    start = file.read(4)
    file.seek(0)
    if start.startswith(tiff.SIGNATURES):
        return stacks.decode_stack(file, path)
    if not nifti.version_of(start):
        raise InputError(
            "is not a volume in a known format (NIfTI, TIFF stack, NRRD, MetaImage, DICOM), or is cut short."
        )
    return nifti.decode_nifti(file, 3)


def _decode(file: IO[bytes]) -> Raster:
    start = file.read(4096)
    file.seek(0)
    if nifti.version_of(start):
        return nifti.decode_nifti(file, 2)
    raster = tiff.decode_tiff(file) if start.startswith(tiff.SIGNATURES) else None
    if raster:
        return raster
    file.seek(0)
    try:
        image: Any = Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        raise InputError(f"is not an image in a known format ({', '.join(_FORMATS)}), or is cut short.") from None
    check_size(image.height, image.width)
    if image.format in ("GIF", "PNG", "WEBP") and image.is_animated:
        raise InputError("is an animation. Save the frame that you mean as an image of its own.")

    # Pillow keeps only 8 bits of each channel if there are several.
    if image.format == "PNG" and start[24] == 16 and start[25] != 0:
        import imagecodecs

        orientation = image.getexif().get(ORIENTATION, 1)
        file.seek(0)
        return Raster(*_split_alpha(imagecodecs.png_decode(file.read())), orientation)
    header = _PPM_HEADER.match(start)
    if header and int(header[2]) > 255:
        return Raster(_read_16_bit_ppm(file, header, image.height, image.width))
    return _from_pillow(image, lossy_webp=image.format == "WEBP" and b"VP8L" not in start)


def _read_16_bit_ppm(file: IO[bytes], header: re.Match[bytes], height: int, width: int) -> np.ndarray:
    """Reads a PPM of more than 8 bits and stretches it to 16, as Pillow stretches a PGM."""
    file.seek(header.end())
    count = 3 * height * width
    if header[1] == b"6":
        values = np.frombuffer(file.read(2 * count), ">u2")
    else:
        values = np.array(file.read(16 * count).split()[:count]).astype(np.uint16)
    return np.rint(values.reshape(height, width, 3) * (65535 / int(header[2]))).clip(0, 65535).astype(np.uint16)


def _from_pillow(image: Any, lossy_webp: bool) -> Raster:
    is_tiff = image.format == "TIFF"
    lossy = lossy_webp or image.format in ("JPEG", "MPO") or (is_tiff and image.tag_v2.get(_COMPRESSION) in tiff.LOSSY)
    orientation = image.getexif().get(ORIENTATION, 1)
    image.load()
    applied = orientation if is_tiff else 1  # Pillow applies a TIFF's orientation as it loads it

    indices = None
    if image.mode in ("P", "PA"):
        indices = as_stored(np.asarray(image.getchannel(0)), applied)
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("CMYK", "YCbCr", "RGBX", "LAB", "1"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    pixels = as_stored(np.atleast_3d(np.asarray(image)), applied)
    if image.mode.startswith("I"):  # PNG and PGM have 16 bits at most
        pixels = pixels.astype(np.uint16)
    pixels, alpha = _split_alpha(pixels)
    if indices is not None and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    inverted = indices is not None and indices.max() == 255 and np.array_equal(pixels, 255 - indices[..., None])
    return Raster(pixels, alpha, orientation, lossy, indices, inverted=bool(inverted))


def _split_alpha(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Splits [H, W, C] into its colours and its alpha, which in these formats is a second or fourth channel."""
    return (pixels[..., :-1], pixels[..., -1]) if pixels.shape[2] in (2, 4) else (pixels, None)
