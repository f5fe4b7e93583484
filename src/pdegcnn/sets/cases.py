"""The table of cases. Every layout only produces it, and all that follows sees only it."""

import os
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

SPLITS = ("train", "validation", "test")


@dataclass(frozen=True)
class Case:
    image: Path
    label: Path | None = None
    fov: Path | None = None
    more: tuple[Path, ...] = ()  # the image's further channels, if each has a file
    category: str | None = None  # the label, in classification
    parts: tuple[tuple[str, Path], ...] = ()  # (class, mask) if each class has a file, of which `label` is the first
    name: str | None = field(default=None, compare=False)  # its id, if a CSV states one

    @property
    def images(self) -> tuple[Path, ...]:
        return (self.image, *self.more)

    @property
    def masks(self) -> tuple[Path, ...]:
        return tuple(path for _, path in self.parts) or tuple(filter(None, [self.label]))

    @property
    def labelled(self) -> bool:
        return self.label is not None or self.category is not None


class Listed(NamedTuple):
    """A sample as tables of scores name it."""

    id: str
    group: str  # its own id, if it has no other
    digest: str = ""  # of its pixels, as a run's data.json has it; empty for generated data


@dataclass
class Layout:
    root: Path  # the folder that names are relative to
    splits: dict[str, list[Case]] = field(default_factory=dict)  # images that are in no split count as "train"
    complete: bool = False  # whether its maker meant these splits to be all, so that a validation needs no test
    drawn: set[str] = field(default_factory=set)  # the splits that were held out at random
    groups: dict[Case, str] = field(default_factory=dict)  # of the cases that have one
    folds: dict[Case, int] = field(default_factory=dict)
    columns: dict[str, dict[Case, str]] = field(default_factory=dict)  # a CSV's other cells, by heading
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # `data` keys that the set's own description settles

    def add(self, split: str, case: Case) -> None:
        self.splits.setdefault(split, []).append(case)

    @property
    def cases(self) -> list[Case]:
        return [case for cases in self.splits.values() for case in cases]

    entries = cases

    def id_of(self, case: Case) -> str:
        return case.name or unicodedata.normalize("NFC", os.path.relpath(case.image, self.root).replace(os.sep, "/"))

    def group_of(self, case: Case) -> str:
        return self.groups.get(case) or self.id_of(case)
