"""What a layout comes to: each image with its label, by split."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Entry:
    image: Path
    label: Path | None = None
    fov: Path | None = None
    more: tuple[Path, ...] = ()  # the image's further channels, if each has a file
    category: str | None = None  # the label, in classification

    @property
    def images(self) -> tuple[Path, ...]:
        return (self.image, *self.more)

    @property
    def labelled(self) -> bool:
        return self.label is not None or self.category is not None


@dataclass
class Layout:
    root: Path  # the folder that names are relative to
    splits: dict[str, list[Entry]] = field(default_factory=dict)  # images that are in no split count as "train"
    complete: bool = False  # whether its maker meant these splits to be all, so that a validation needs no test
    drawn: set[str] = field(default_factory=set)  # the splits that were held out at random
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # `data` keys that the set's own description settles

    def add(self, split: str, entry: Entry) -> None:
        self.splits.setdefault(split, []).append(entry)

    @property
    def entries(self) -> list[Entry]:
        return [entry for entries in self.splits.values() for entry in entries]
