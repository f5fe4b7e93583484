"""The PNGs that we write, and their mark."""

from pathlib import Path

from PIL import Image, PngImagePlugin

from pdegcnn.common.files import atomic
from pdegcnn.datasets.files.raster import MARK

_MARK = ("Software", MARK)


def save_png(picture: Image.Image, path: Path) -> None:
    info = PngImagePlugin.PngInfo()
    info.add_text(*_MARK)
    with atomic(path) as temporary:
        picture.save(temporary, "PNG", compress_level=3, pnginfo=info)


def is_ours(path: Path) -> bool:
    try:
        with Image.open(path, formats=["PNG"]) as image:
            return _MARK in image.info.items()
    except (OSError, Image.DecompressionBombError):
        return False
