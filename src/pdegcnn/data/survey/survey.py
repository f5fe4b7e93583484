"""A set as training sees it: its files by split, how they are read, and what the user should know."""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pdegcnn.data.files.listing import relative
from pdegcnn.data.known import Known
from pdegcnn.data.labels.decide import class_pixels
from pdegcnn.data.labels.masks import inside, read_mask
from pdegcnn.data.labels.scheme import VOID
from pdegcnn.data.layouts.entries import Entry, Layout
from pdegcnn.data.layouts.find import find_layout
from pdegcnn.data.layouts.holdout import divide, drop_unlabelled
from pdegcnn.data.layouts.memory import Memory, recall
from pdegcnn.data.reading.channels import convertible, mismatch, parse_channels, width
from pdegcnn.data.reading.levels import WHOLE
from pdegcnn.data.reading.reader import Reader, decide_reader, decode_channels
from pdegcnn.data.spec import DataSpec
from pdegcnn.data.survey.balance import note_absent, note_uneven
from pdegcnn.data.survey.masks import Masks, settle_masks
from pdegcnn.data.survey.orientation import guess_exif, mismatches
from pdegcnn.data.survey.scan import Measure, Scanned, scan
from pdegcnn.errors import InputError, refuse_all

_UNUSABLE = "These files cannot be used"
_UNPAIRED = (
    "Files cannot be paired by name, as in images/a.png and masks/a.png or a_mask.png. data.images and data.labels "
    "name their folders, and data.root can be a CSV of image, label and split"
)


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

    def bytes_of(self, entry: Entry) -> int:
        """What its sample takes in memory."""
        header = self.files[entry].header
        kind, whole = header.extent.kind, self.reader.levels.get(header.extent.kind) == WHOLE.get(header.extent.kind)
        depth = np.dtype(kind).itemsize if whole and kind in ("uint8", "uint16") else 4
        return math.prod(header.size) * (depth * width(self.reader.channels) + 2 - self._is_binary + bool(entry.fov))

    def image(self, entry: Entry) -> np.ndarray:
        return self.reader.pixels(decode_channels(entry.images), entry.image)[0]

    def sample(self, entry: Entry) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The image [H, W, C]; its label [H, W], of bool if that holds it and else of int16; its field of view."""
        assert self.masks is not None
        assert entry.label is not None
        image, missing = self.reader.pixels(decode_channels(entry.images), entry.image)
        mask, labels = read_mask(entry.label), self.masks.labels
        label = labels.apply(mask, self.masks.paints if entry.label in self.masks.smeared else None)
        label = self.reader.turn(label, mask.orientation)
        if label.shape != image.shape[:2]:
            raise InputError(f"{entry.label} or {entry.image} has changed its size since it was first read.")
        if missing is not None:
            label[missing] = VOID
        fov = read_mask(entry.fov) if entry.fov else None
        return (
            image,
            label > 0 if self._is_binary else label,
            self.reader.turn(inside(fov), fov.orientation) if fov else None,
        )

    @cached_property
    def _is_binary(self) -> bool:
        assert self.masks is not None
        holes = any(file.header.extent.missing for file in self.files.values())
        void = class_pixels(self.masks.labels, list(self.masks.counts.values()))[VOID]
        return len(self.classes) == 2 and not holes and not void


def take_survey(
    spec: DataSpec, known: Known | None = None, preferred: int | None = None, measure: Measure | None = None
) -> Survey:
    """`preferred` is the number of channels to convert to if that can be, and `measure` is applied to each image."""
    known, layout = known or Known(), find_layout(spec)
    if spec.label_values is None and known.labels is None:
        spec = dataclasses.replace(spec, **{k: v for k, v in layout.keys.items() if getattr(spec, k) is None})
    picked = parse_channels(spec.channels) if spec.channels is not None else known.reader and known.reader.channels
    scanned = scan(layout, picked or preferred, measure)
    heading = "These images have no class" if spec.kind == "classes" else _UNPAIRED
    problems = {heading if not Path(spec.root or "").is_file() else "These rows cannot be used": layout.problems}
    survey = Survey(layout, scanned.files, layout.notes, problems | {_UNUSABLE: scanned.problems, "": []})
    try:
        if scanned.files:
            _decide_images(survey, spec, known, preferred)
        if counts := {entry.label: file.census for entry, file in scanned.files.items() if entry.label and file.census}:
            survey.masks = settle_masks(counts, scanned.paints, spec, known.labels, survey.notes, known.released)
        _decide_splits(survey, spec, known.memory)
        if known.reader is None and (trained := layout.splits.get("train")) and not any(survey.problems.values()):
            _note_balance(survey, trained)
    except InputError as error:
        survey.problems[""].append(str(error))
    return survey


def _decide_images(survey: Survey, spec: DataSpec, known: Known, preferred: int | None) -> None:
    headers = {relative(entry.image, survey.layout.root): file.header for entry, file in survey.files.items()}
    reader = survey.reader = decide_reader(headers, spec, known.reader, preferred, survey.notes)
    reader.exif = spec.exif or guess_exif(survey.files, survey.layout.root, reader.exif, survey.notes)
    for entry, file in list(survey.files.items()):
        problems = mismatches(entry, file, reader.exif)
        if not convertible(file.header.channels, file.header.alpha, reader.channels):
            problems.append(f"{entry.image} {mismatch(file.header.channels, reader.channels)}")
        if problems:
            survey.problems[_UNUSABLE] += problems
            del survey.files[entry]


def _note_balance(survey: Survey, trained: list[Entry]) -> None:
    if survey.masks:
        note_absent(survey.classes, survey.holders(trained), survey.notes)
    else:
        note_uneven(trained, survey.notes)


def _decide_splits(survey: Survey, spec: DataSpec, memory: Memory | None) -> None:
    layout = survey.layout
    if any(survey.problems.values()):
        drop_unlabelled(layout)
        return
    if not survey.files:
        raise InputError(f"The images in {spec.root} (data.root) have no labels.")
    if memory is not None:
        if drop_unlabelled(layout):
            layout.notes.append("The test images have no labels, so they are left out.")
        survey.own = recall(layout, memory, {entry: file.digest for entry, file in survey.files.items()})
        if not layout.splits:
            raise InputError(f"The run was trained on all the images in {spec.root}. --split all scores them even so.")
    if not survey.own:
        divide(layout, spec)
