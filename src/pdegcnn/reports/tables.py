"""A table, before it has a format. A cell is text, a number, a `Cell` or None."""

import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

_LONG_TEXT = 20  # characters, which no number has


@dataclass(frozen=True)
class Cell:
    """Text that LaTeX and HTML may emphasise or replace."""

    text: str
    for_paper: str | None = None  # the text in LaTeX, if that differs
    best: bool = False
    significance: int = 0  # 1 if significantly better than the baseline, and −1 if worse

    def __str__(self) -> str:
        return self.text


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Any]]
    notes: list[str] = field(default_factory=list)  # what holds for all rows
    caption: str | None = None  # for LaTeX, which then has the notes only as comments
    not_for_paper: tuple[str, ...] = ()  # columns that LaTeX leaves out
    key_columns: int = 1  # how many of the first columns are repeated when a wide table is split

    def select(self, places: list[int]) -> "Table":
        """Return the table with only these columns."""
        rows = [[row[place] for place in places] for row in self.rows]
        return dataclasses.replace(self, columns=[self.columns[place] for place in places], rows=rows)

    def texts(self, place: int) -> list[str]:
        return [cell_text(row[place]) for row in self.rows]

    def without_empty_columns(self) -> "Table":
        return self.select([place for place in range(len(self.columns)) if any(self.texts(place))])

    def numeric_columns(self) -> list[bool]:
        number = re.compile(r"[\d.,±%×+−– ]*( points| to [\d.+−]+)?")
        return [all(map(number.fullmatch, self.texts(place))) for place in range(len(self.columns))]

    def repeated_texts(self) -> dict[int, str]:
        """Return a sentence for each column that has the same long text in every row, by the column's place."""
        sentences = {}
        for place in range(self.key_columns, len(self.columns)):
            texts = set(self.texts(place))
            if len(texts) == 1 and len(min(texts)) > _LONG_TEXT:
                sentences[place] = f"{self.columns[place].capitalize()}: {min(texts)}."
        return sentences

    def split(self, widths: list[float], room: float) -> list[list[int]]:
        """Divide the columns into parts that are each at most `room` wide. Every part starts with the key columns."""
        keys = list(range(min(self.key_columns, len(widths))))
        parts = [keys.copy()]
        for place in range(len(keys), len(widths)):
            if parts[-1] != keys and sum(widths[each] for each in (*parts[-1], place)) > room:
                parts.append(keys.copy())
            parts[-1].append(place)
        return parts


def cell_text(cell: Any) -> str:
    """Return a cell as one line, without the control characters that a terminal would obey."""
    if cell is None:
        return ""
    if isinstance(cell, int):
        return f"{cell:,}"
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(cell))
