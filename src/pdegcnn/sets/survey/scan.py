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
from pdegcnn.sets.files.grid import Grid
from pdegcnn.sets.files.listing import relative
from pdegcnn.sets.labels.census import Census, take_census
from pdegcnn.sets.labels.masks import read_mask
from pdegcnn.sets.labels.smeared import Paints
from pdegcnn.sets.layouts.entries import Entry, Layout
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
    shapes: list[Shape] = field(default_factory=list)  # of its label, and of its field of view
    census: Census | None = None


@dataclass
class Scan:
    files: dict[Entry, Scanned] = field(default_factory=dict)  # those that could be read
    paints: Paints = field(default_factory=Paints)
    problems: list[str] = field(default_factory=list)


def progress(items: Sequence[T], description: str) -> Iterable[T]:
    return track(items, description, console=Console(stderr=True), transient=True) if sys.stderr.isatty() else items


def scan(layout: Layout, picked: Channels | None, measure: Measure | None, dimensions: int) -> Scan:
    found = Scan()
    for entry in progress([entry for entry in layout.entries if entry.labelled], "Reading the data"):
        before = len(found.problems)
        masks = [_attempt(read_mask, path, dimensions, found.problems) for path in (entry.label, entry.fov) if path]
        raster = _attempt(decode_channels, entry.images, dimensions, found.problems)
        if raster is None or len(found.problems) > before:
            continue
        digest = hashlib.blake2b(np.ascontiguousarray(raster.pixels).data, digest_size=8).hexdigest()
        found.files[entry] = scanned = Scanned(Header.of(raster, picked), digest, measure and measure(raster.pixels))
        scanned.shapes = [Shape(m.grid.shape if m.grid else m.codes.shape, m.orientation, m.grid) for m in masks if m]
        if entry.label and masks[0]:
            scanned.census = take_census(relative(entry.label, layout.root), masks[0])
            if scanned.census.smeared:
                found.paints.add(masks[0].codes, masks[0].lossy)
    return found


def _attempt(read: Callable[..., T], source: object, dimensions: int, problems: list[str]) -> T | None:
    try:
        return read(source, dimensions)
    except InputError as error:
        problems.append(str(error))
        return None
