"""The one pass over a dataset's files. It keeps statistics and digests of each, and no pixels."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import track

from pdegcnn.datasets.cases import Case, Layout
from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.listing import relative
from pdegcnn.datasets.files.raster import unstacked
from pdegcnn.datasets.labels.lossy_masks import CleanValueFinder
from pdegcnn.datasets.labels.mask_statistics import MaskStatistics, mask_statistics
from pdegcnn.datasets.labels.merging import MaskReader
from pdegcnn.datasets.preprocessing.channels import Channels
from pdegcnn.datasets.preprocessing.reader import ImageInfo, decode_channels
from pdegcnn.datasets.splitting.duplicates import thumbnail
from pdegcnn.errors import InputError

T = TypeVar("T")
Measure = Callable[[np.ndarray], float | None]


class Shape(NamedTuple):
    size: tuple[Any, ...]  # (H, W) as stored, or (D, H, W)
    orientation: int
    grid: Grid | None = None

    def oriented(self, exif: str) -> tuple[Any, ...]:
        """Returns the size after the EXIF orientation, if `exif` is "apply"."""
        return self.size[::-1] if exif == "apply" and self.orientation in (5, 6, 7, 8) else self.size


@dataclass
class Scanned:
    """What is kept of one case."""

    header: ImageInfo
    digest: str  # of the image's pixels
    measured: float | None
    thumbnail: np.ndarray | None
    label_digest: str = ""  # of its cells, label file and field of view
    shapes: list[Shape] = field(default_factory=list)  # of its label, and of its field of view
    stats: MaskStatistics | None = None
    target: ImageInfo | None = None  # of a label file that is not read as a mask


@dataclass
class Scan:
    files: dict[Case, Scanned] = field(default_factory=dict)  # those that could be read
    clean_values: CleanValueFinder = field(default_factory=CleanValueFinder)
    problems: list[str] = field(default_factory=list)


def progress(items: Sequence[T], description: str) -> Iterable[T]:
    """Iterates with a progress bar, if stderr is a terminal."""
    return track(items, description, console=Console(stderr=True), transient=True) if sys.stderr.isatty() else items


def scan(layout: Layout, picked: Channels | None, measure: Measure | None, masks: MaskReader, kind: str) -> Scan:
    """Reads every case. A file that cannot be read becomes a problem, and its case is left out."""
    found = Scan()
    for case in progress([case for case in layout.cases if layout.is_usable(case)], "Reading the data"):
        before = len(found.problems)
        raster = _attempt(found.problems, decode_channels, case.images, masks.dimensions)
        label = target = None
        if case.label and kind == "cases":
            target = _attempt(found.problems, masks.raster, case.label, raster and raster.grid)
        elif case.label:
            label = _attempt(found.problems, masks.label, case, raster and raster.grid)
        fov = _attempt(found.problems, masks.file, case.fov, raster and raster.grid) if case.fov else None
        if raster is None or len(found.problems) > before:
            continue
        header, small = ImageInfo.of(raster, picked, layout.ct), thumbnail(unstacked(raster.pixels, raster.grid))
        found.files[case] = scanned = Scanned(header, _digest(raster.pixels), measure and measure(raster.pixels), small)
        if cells := layout.cells(case):
            scanned.label_digest = _digest(np.frombuffer(json.dumps(cells).encode(), np.uint8))
        if target:
            scanned.target = ImageInfo.of(target)
            scanned.label_digest += _digest(target.pixels)
            scanned.shapes.append(Shape(scanned.target.size, target.orientation, target.grid or target.plane))
        for mask in filter(None, (label, fov)):
            scanned.label_digest += _digest(mask.codes)
            scanned.shapes.append(
                Shape(unstacked(mask.codes, mask.grid).shape, mask.orientation, mask.grid or mask.plane)
            )
        if case.label and label:
            scanned.stats = mask_statistics(relative(case.label, layout.root), label)
            if scanned.stats.degraded:
                found.clean_values.add(label.codes, label.lossy)
    return found


def _attempt(problems: list[str], read: Callable[..., T], *arguments: object) -> T | None:
    """Calls `read`, or appends its InputError to the problems and returns None."""
    try:
        return read(*arguments)
    except InputError as error:
        problems.append(str(error))
        return None


def _digest(pixels: np.ndarray) -> str:
    return hashlib.blake2b(np.ascontiguousarray(pixels).data, digest_size=8).hexdigest()
