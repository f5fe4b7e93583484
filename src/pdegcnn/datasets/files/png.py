"""Writes PNGs with a mark, by which later commands tell them from the user's own files."""

import zlib
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from pdegcnn.common.files import atomic, write_bytes
from pdegcnn.datasets.files.raster import MARK

_MARK = ("Software", MARK)
_HEADER_BYTES = 33  # the signature and the IHDR chunk


def save_png(picture: Image.Image | np.ndarray, path: Path) -> None:
    """Writes a Pillow image, or an array of uint8 or uint16 that is [H, W] or [H, W, 1 to 4]."""
    if isinstance(picture, np.ndarray):
        import imagecodecs  # Pillow has no colour with 16 bits

        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture), level=3))
        text = "\0".join(_MARK).encode()
        chunk = len(text).to_bytes(4, "big") + b"tEXt" + text + zlib.crc32(b"tEXt" + text).to_bytes(4, "big")
        write_bytes(path, content[:_HEADER_BYTES] + chunk + content[_HEADER_BYTES:])
        return
    info = PngImagePlugin.PngInfo()
    info.add_text(*_MARK)
    with atomic(path) as temporary:
        picture.save(temporary, "PNG", compress_level=3, pnginfo=info)


def is_ours(path: Path) -> bool:
    """Returns whether `save_png` wrote the file."""
    try:
        with Image.open(path, formats=["PNG"]) as image:
            return _MARK in image.info.items()
    except (OSError, Image.DecompressionBombError):
        return False
