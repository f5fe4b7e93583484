"""A set as training sees it: its files by split, how they are read, and what the user should know."""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pdegcnn.errors import InputError, refuse_all
from pdegcnn.sets.files.listing import relative
from pdegcnn.sets.files.raster import unstacked
from pdegcnn.sets.labels.masks import inside, read_mask
from pdegcnn.sets.labels.scheme import VOID
from pdegcnn.sets.labels.shares import class_pixels
from pdegcnn.sets.layouts.entries import Entry, Layout
from pdegcnn.sets.layouts.memory import Memory
from pdegcnn.sets.reading.channels import width
from pdegcnn.sets.reading.levels import WHOLE
from pdegcnn.sets.reading.reader import Reader, decode_channels
from pdegcnn.sets.survey.masks import Masks
from pdegcnn.sets.survey.scan import Scanned


@dataclass
class Survey:
    layout: Layout
    files: dict[Entry, Scanned]
    notes: list[str]
    problems: dict[str, list[str]]  # by heading
    reader: Reader = field(default_factory=lambda: Reader(0))  # with no channels until it is decided
    masks: Masks | None = None
    own: bool = False  # whether this is the data that the known run was trained on

    def check(self) -> "Survey":
        """Raise one error with all the problems, so that they can be mended in one go."""
        messages = []
        for heading, problems in self.problems.items():
            try:
                refuse_all(heading, problems)
            except InputError as error:
                messages.append(str(error) if heading else "\n".join(problems))
        if messages:
            raise InputError("\n".join(messages))
        return self

    @property
    def readable(self) -> bool:
        return bool(self.files) and self.reader.channels != 0

    @property
    def classes(self) -> list[str]:
        if self.masks:
            return self.masks.labels.names
        return sorted({entry.category for entry in self.layout.entries if entry.category})

    @property
    def facts(self) -> dict[str, Any]:
        labels = {"labels": self.masks.labels.as_json()} if self.masks else {}
        apart = {"channel_files": True} if any(entry.more for entry in self.files) else {}
        return {"classes": self.classes, "reading": dataclasses.asdict(self.reader), **labels, **apart}

    @property
    def memory(self) -> Memory:
        return {
            split: {relative(entry.image, self.layout.root): self.files[entry].digest for entry in entries}
            for split, entries in self.layout.splits.items()
        }

    def holders(self, entries: list[Entry]) -> dict[int, list[int]]:
        """For each class of foreground, the places among `entries` of those that show it."""
        assert self.masks is not None
        found = defaultdict(list)
        for place, census in enumerate(self.masks.counts[entry.label] for entry in entries if entry.label):
            for number in class_pixels(self.masks.labels, [census]).keys() - {0, VOID}:
                found[number].append(place)
        return dict(sorted(found.items()))

    def cubic(self, entry: Entry) -> tuple[int, ...]:
        """The size at which a network gets it."""
        header = self.files[entry].header
        return self.reader.cubic(header.grid, entry.image) or header.size

    def bytes_of(self, entry: Entry) -> int:
        """What its sample takes in memory."""
        header = self.files[entry].header
        kind, whole = header.extent.kind, self.reader.levels.get(header.extent.kind) == WHOLE.get(header.extent.kind)
        depth = np.dtype(kind).itemsize if whole and kind in ("uint8", "uint16") else 4
        depth = 4 if (size := self.cubic(entry)) != header.size else depth
        return math.prod(size) * (depth * width(self.reader.channels) + 2 - self._is_binary + bool(entry.fov))

    def image(self, entry: Entry) -> np.ndarray:
        return self.reader.pixels(decode_channels(entry.images, self.reader.dimensions), entry.image)[0]

    def sample(self, entry: Entry) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The image [H, W, C]; its label [H, W], of bool if that holds it and else of int16; its field of view.

        A volume's have a depth axis first, and are on its own grid.
        """
        assert self.masks is not None
        assert entry.label is not None
        image, missing = self.reader.pixels(decode_channels(entry.images, self.reader.dimensions), entry.image)
        mask, labels = read_mask(entry.label, self.reader.dimensions), self.masks.labels
        label = labels.apply(mask, self.masks.paints if entry.label in self.masks.smeared else None)
        label = unstacked(self.reader.turn(label, mask.orientation), mask.grid)
        if label.shape != image.shape[:-1]:
            raise InputError(f"{entry.label} or {entry.image} has changed its size since it was first read.")
        if missing is not None:
            label[missing] = VOID
        fov = read_mask(entry.fov, self.reader.dimensions) if entry.fov else None
        return (
            image,
            label > 0 if self._is_binary else label,
            unstacked(self.reader.turn(inside(fov), fov.orientation), fov.grid) if fov else None,
        )

    @cached_property
    def _is_binary(self) -> bool:
        assert self.masks is not None
        holes = any(file.header.extent.missing for file in self.files.values())
        void = class_pixels(self.masks.labels, list(self.masks.counts.values()))[VOID]
        return len(self.classes) == 2 and not holes and not void
