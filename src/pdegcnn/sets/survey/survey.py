"""A set as training sees it: its files by split, how they are read, and what the user should know."""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pdegcnn.errors import InputError, refuse_all
from pdegcnn.sets.cases import Case, Layout, Listed
from pdegcnn.sets.files.listing import relative
from pdegcnn.sets.files.raster import unstacked
from pdegcnn.sets.labels.masks import inside, read_mask
from pdegcnn.sets.labels.scheme import VOID
from pdegcnn.sets.labels.shares import class_pixels
from pdegcnn.sets.layouts.memory import Memory
from pdegcnn.sets.reading.channels import width
from pdegcnn.sets.reading.levels import WHOLE
from pdegcnn.sets.reading.reader import Reader, decode_channels
from pdegcnn.sets.survey.masks import Masks
from pdegcnn.sets.survey.scan import Scanned


@dataclass
class Survey:
    layout: Layout
    files: dict[Case, Scanned]
    notes: list[str]
    problems: dict[str, list[str]]  # by heading
    reader: Reader = field(default_factory=lambda: Reader(0))  # with no channels until it is decided
    masks: Masks | None = None
    own: bool = False  # whether this is the data that the known run was trained on
    identity: str = ""  # a digest of its images, its labels and how they are split, which all folds share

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
        return sorted({case.category for case in self.layout.cases if case.category})

    @property
    def facts(self) -> dict[str, Any]:
        labels = {"labels": self.masks.labels.as_json()} if self.masks else {}
        apart = {"channel_files": True} if any(case.more for case in self.files) else {}
        return {"classes": self.classes, "reading": dataclasses.asdict(self.reader), **labels, **apart}

    @property
    def memory(self) -> Memory:
        def name(case: Case) -> str:
            return relative(case.image, self.layout.root) if self.reader.edition == 1 else self.layout.id_of(case)

        return {s: {name(case): self.files[case].digest for case in cases} for s, cases in self.layout.splits.items()}

    def listed(self, case: Case) -> Listed:
        return Listed(self.layout.id_of(case), self.layout.group_of(case), self.files[case].digest)

    def holders(self, cases: list[Case]) -> dict[int, list[int]]:
        """For each class of foreground, the places among `cases` of those that show it."""
        assert self.masks is not None
        found = defaultdict(list)
        for place, census in enumerate(self.masks.counts[case.label] for case in cases if case.label):
            for number in class_pixels(self.masks.labels, [census]).keys() - {0, VOID}:
                found[number].append(place)
        return dict(sorted(found.items()))

    def cubic(self, case: Case) -> tuple[int, ...]:
        """The size at which a network gets it."""
        header = self.files[case].header
        return self.reader.cubic(header.grid, case.image) or header.size

    def bytes_of(self, case: Case) -> int:
        """What its sample takes in memory."""
        header = self.files[case].header
        kind, whole = header.extent.kind, self.reader.levels.get(header.extent.kind) == WHOLE.get(header.extent.kind)
        depth = np.dtype(kind).itemsize if whole and kind in ("uint8", "uint16") else 4
        depth = 4 if (size := self.cubic(case)) != header.size else depth
        return math.prod(size) * (depth * width(self.reader.channels) + 2 - self._is_binary + bool(case.fov))

    def image(self, case: Case) -> np.ndarray:
        return self.reader.pixels(decode_channels(case.images, self.reader.dimensions), case.image)[0]

    def sample(self, case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The image [H, W, C]; its label [H, W], of bool if that holds it and else of int16; its field of view.

        A volume's have a depth axis first, and are on its own grid.
        """
        assert self.masks is not None
        assert case.label is not None
        image, missing = self.reader.pixels(decode_channels(case.images, self.reader.dimensions), case.image)
        mask, labels = read_mask(case.label, self.reader.dimensions), self.masks.labels
        label = labels.apply(mask, self.masks.paints if case.label in self.masks.smeared else None)
        label = unstacked(self.reader.turn(label, mask.orientation), mask.grid)
        if label.shape != image.shape[:-1]:
            raise InputError(f"{case.label} or {case.image} has changed its size since it was first read.")
        if missing is not None:
            label[missing] = VOID
        fov = read_mask(case.fov, self.reader.dimensions) if case.fov else None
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
