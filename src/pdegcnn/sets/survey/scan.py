"""The one pass over a set's files. It keeps a few numbers of each, and no pixels."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import track

from pdegcnn.errors import InputError
from pdegcnn.sets.cases import Case, Layout
from pdegcnn.sets.dividing.copies import thumbnail
from pdegcnn.sets.files.grid import Grid
from pdegcnn.sets.files.listing import relative
from pdegcnn.sets.files.raster import unstacked
from pdegcnn.sets.labels.census import Census, take_census
from pdegcnn.sets.labels.masks import read_mask
from pdegcnn.sets.labels.smeared import Paints
from pdegcnn.sets.reading.channels import Channels
from pdegcnn.sets.reading.reader import Header, decode_channels

T = TypeVar("T")
Measure = Callable[[np.ndarray], float | None]


class Shape(NamedTuple):
    size: tuple[int, ...]  # (H, W) as stored, or (D, H, W)
    orientation: int
    grid: Grid | None = None

    def turned(self, exif: str) -> tuple[int, ...]:
        return self.size[::-1] if exif == "apply" and self.orientation in (5, 6, 7, 8) else self.size


@dataclass
class Scanned:
    header: Header
    digest: str
    measured: float | None
    thumbnail: np.ndarray | None
    label_digest: str = ""
    shapes: list[Shape] = field(default_factory=list)  # of its label, and of its field of view
    census: Census | None = None


@dataclass
class Scan:
    files: dict[Case, Scanned] = field(default_factory=dict)  # those that could be read
    paints: Paints = field(default_factory=Paints)
    problems: list[str] = field(default_factory=list)


def progress(items: Sequence[T], description: str) -> Iterable[T]:
    return track(items, description, console=Console(stderr=True), transient=True) if sys.stderr.isatty() else items


def scan(layout: Layout, picked: Channels | None, measure: Measure | None, dimensions: int) -> Scan:
    found = Scan()
    for case in progress([case for case in layout.cases if case.labelled], "Reading the data"):
        before = len(found.problems)
        masks = [_attempt(read_mask, path, dimensions, found.problems) for path in (case.label, case.fov) if path]
        raster = _attempt(decode_channels, case.images, dimensions, found.problems)
        if raster is None or len(found.problems) > before:
            continue
        header, small = Header.of(raster, picked), thumbnail(unstacked(raster.pixels, raster.grid))
        found.files[case] = scanned = Scanned(header, _digest(raster.pixels), measure and measure(raster.pixels), small)
        scanned.label_digest = "".join(_digest(mask.codes) for mask in masks if mask)
        scanned.shapes = [Shape(m.grid.shape if m.grid else m.codes.shape, m.orientation, m.grid) for m in masks if m]
        if case.label and masks[0]:
            scanned.census = take_census(relative(case.label, layout.root), masks[0])
            if scanned.census.smeared:
                found.paints.add(masks[0].codes, masks[0].lossy)
    return found


def _attempt(read: Callable[..., T], source: object, dimensions: int, problems: list[str]) -> T | None:
    try:
        return read(source, dimensions)
    except InputError as error:
        problems.append(str(error))
        return None


def _digest(pixels: np.ndarray) -> str:
    return hashlib.blake2b(np.ascontiguousarray(pixels).data, digest_size=8).hexdigest()
