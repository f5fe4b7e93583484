"""Decodes the images in MedMNIST's npz files. Each has a virtual path, such as pathmnist.npz/train/17."""

import zipfile
from functools import lru_cache
from pathlib import Path

import numpy as np

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.errors import InputError, summarize

SPLITS = {"train": "train", "val": "validation", "test": "test"}
MAX_BYTES = 2**32  # an array is compressed as a whole, so it must fit in memory


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and path.is_file()


def arrays_of(path: Path) -> dict[str, np.ndarray]:
    """Returns the file's arrays of images and labels. The last file is cached until it changes."""
    status = path.stat()
    return _read(path, status.st_mtime_ns, status.st_size)


@lru_cache(1)
def _read(path: Path, *version: int) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_BYTES:
            with np.load(path) as archive:
                return {key: archive[key] for key in archive if key.endswith(("_images", "_labels"))}
    except Exception as error:  # zipfile and numpy report damage with many types
        raise InputError(f"{path} is damaged or cut short. {summarize(error)}") from None
    raise InputError(f"{path} unpacks to {size:,} bytes, above the limit of {MAX_BYTES:,}.")


def dimensions_of(images: np.ndarray) -> int:
    """Returns 2 for [N, H, W] and 3 for [N, D, H, W]. A last axis of up to four is channels."""
    return images.ndim - 1 - (images.shape[-1] <= 4)


def decode_member(path: Path) -> Raster:
    """Decodes the image that a virtual path names."""
    images = arrays_of(path.parents[1])[f"{path.parent.name}_images"]
    size = images.shape[1 : 1 + dimensions_of(images)]
    pixels = images[int(path.name)].reshape(*size, -1)
    pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels
    return Raster(pixels) if len(size) == 2 else Raster.of_volume(pixels, Grid(size))
