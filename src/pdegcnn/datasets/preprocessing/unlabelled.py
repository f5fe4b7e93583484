"""Loads unlabelled images with the training preprocessing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.raster import Raster
from pdegcnn.datasets.preprocessing.channels import convertible, parse_channels
from pdegcnn.datasets.preprocessing.reader import ImageInfo, Reader, decide_reader, decode_channels
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

KEYS = ("channels", "black_level", "white_level", "levels", "exif", "spacing", "time")  # of `data` that predict takes


def reader_for(images: Mapping[Path, Sequence[Path]], known: Reader, spec: DataSpec, notes: list[str]) -> Reader:
    """Returns `known`, completed from all the images for types that training did not see.

    Files that cannot be decoded are skipped here, and fail when they are read.
    """
    picked, headers = known.channels if spec.channels is None else parse_channels(spec.channels), {}
    for name, paths in images.items():
        with suppress(InputError):
            header = ImageInfo.of(decode_channels(paths, spec.dimensions), picked)
            if convertible(header.channels, header.alpha, picked):
                headers[str(name)] = header
    return decide_reader(headers, spec, known, None, notes)


class Read(NamedTuple):
    """A preprocessed image or volume, with its geometry."""

    pixels: np.ndarray  # and what is `missing`, as `Reader.pixels` gives them
    missing: np.ndarray | None
    grid: Grid | None
    size: tuple[int, ...] | None  # of a volume after resampling to isotropic voxels
    place: Grid | None = None  # the grid of a volume, or the plane of an image


def read(raster: Raster, reader: Reader, name: object) -> Read:
    return Read(
        *reader.pixels(raster, name), raster.grid, reader.isotropic_size(raster.grid, name), raster.grid or raster.plane
    )


def load_unlabelled(
    source: Path | Raster, known: Reader, spec: DataSpec, notes: list[str], name: str = "the array"
) -> Read:
    """Preprocesses one file, or one decoded image that messages call `name`."""
    raster, name = (decode(source, spec.dimensions), str(source)) if isinstance(source, Path) else (source, name)
    picked = known.channels if spec.channels is None else parse_channels(spec.channels)
    return read(raster, decide_reader({name: ImageInfo.of(raster, picked)}, spec, known, None, notes), name)
