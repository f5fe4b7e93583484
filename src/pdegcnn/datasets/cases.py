"""The table of cases. Each layout's reader produces it, and everything after that works on it alone."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
SPLITS = ("train", "validation", "test")


@dataclass(frozen=True)
class Case:
    """One image or volume with its label, as paths."""

    image: Path
    label: Path | None = None
    fov: Path | None = None
    more: tuple[Path, ...] = ()  # the image's further channels, if each has a file
    category: str | None = None  # the label, in classification
    parts: tuple[tuple[str, Path], ...] = ()  # (class, mask) if each class has a file, of which `label` is the first
    more_labels: tuple[Path, ...] = ()  # masks of further objects, which are added to `label`
    name: str | None = field(default=None, compare=False)  # its id, if a CSV states one

    @property
    def images(self) -> tuple[Path, ...]:
        return (self.image, *self.more)

    @property
    def masks(self) -> tuple[Path, ...]:
        return tuple(path for _, path in self.parts) or tuple(filter(None, [self.label, *self.more_labels]))

    @property
    def labelled(self) -> bool:
        return self.label is not None or self.category is not None


class CaseId(NamedTuple):
    """How tables of scores identify a sample."""

    id: str
    group: str  # its own id, if it has no other
    digest: str = ""  # of its pixels, as a run's data.json has it; empty for generated data


@dataclass
class Layout:
    """A dataset's cases by split, and whatever else was learnt while finding them."""

    root: Path  # the folder that names are relative to
    splits: dict[str, list[Case]] = field(default_factory=dict)  # images that are in no split count as "train"
    complete: bool = False  # whether the splits are official, so that no test split is added to a validation split
    target_columns: list[str] = field(default_factory=list)  # the headings among `columns` that a task reads
    drawn: set[str] = field(default_factory=set)  # the splits that were held out at random
    groups: dict[Case, str] = field(default_factory=dict)  # of the cases that have one
    folds: dict[Case, int] = field(default_factory=dict)
    columns: dict[str, dict[Case, str]] = field(default_factory=dict)  # a CSV's other cells, by heading
    needs_labels: bool = True  # False if the cases are images alone, which are then all kept
    problems: list[str] = field(default_factory=list)
    wrong_targets: bool = False  # whether a problem is that the targets do not suit data.kind
    notes: list[str] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # `data` keys that the dataset's own description sets
    regions: dict[str, list[int]] = field(default_factory=dict)  # unions of mask values, by name
    ct: tuple[int, ...] = ()  # the channels that are said to be CT
    class_lists: dict[Path, list[str]] = field(default_factory=dict)  # mask → the names of its values 0, 1, …
    consulted: set[Path] = field(default_factory=set)  # the split lists and descriptions that were read
    unused: dict[str, list[str]] = field(default_factory=dict)  # kind → files
    unpaired: list[tuple[str, dict[str, Path]]] = field(default_factory=list)  # (split, role → file), for --write

    def add(self, split: str, case: Case) -> None:
        self.splits.setdefault(split, []).append(case)

    @property
    def cases(self) -> list[Case]:
        return [case for cases in self.splits.values() for case in cases]

    def is_usable(self, case: Case) -> bool:
        """Returns False for a test image without a label in a dataset that has labels."""
        return case.labelled or not self.needs_labels

    def cells(self, case: Case) -> dict[str, str]:
        """Returns the case's cells in the target columns, by heading, in the file's order."""
        return {heading: self.columns[heading][case] for heading in self.target_columns}

    def id_of(self, case: Case) -> str:
        """Returns the case's name: the one that a CSV states, or else its image's path from the root."""
        return case.name or unicodedata.normalize("NFC", path_from(self.root, case.image))

    def group_of(self, case: Case) -> str:
        """Returns the name of the case's group, or its id if it has none."""
        return self.groups.get(case) or self.id_of(case)


def group_by(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """Returns the items by their keys, in the order in which they came."""
    found = defaultdict(list)
    for item in items:
        found[key(item)].append(item)
    return dict(found)


def path_from(folder: Path, path: Path) -> str:
    """Returns the path relative to the folder, with forward slashes."""
    below = str(path).removeprefix(f"{folder}{os.sep}")  # much faster than relpath
    return (below if below != str(path) else os.path.relpath(path, folder)).replace(os.sep, "/")
