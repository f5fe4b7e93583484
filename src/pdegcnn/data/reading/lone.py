"""One image on its own, read with the care that a set gets."""

from pathlib import Path

import numpy as np

from pdegcnn.data.files.decode import decode
from pdegcnn.data.files.raster import Raster
from pdegcnn.data.reading.channels import parse_channels
from pdegcnn.data.reading.reader import Header, Reader, decide_reader
from pdegcnn.data.spec import DataSpec


def read_alone(
    source: Path | Raster, known: Reader, spec: DataSpec, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `Reader.pixels`. What `known` does not cover is decided from this image, and noted."""
    raster, name = (decode(source), str(source)) if isinstance(source, Path) else (source, "The array")
    picked = known.channels if spec.channels is None else parse_channels(spec.channels)
    return decide_reader({name: Header.of(raster, picked)}, spec, known, None, notes).pixels(raster, name)
