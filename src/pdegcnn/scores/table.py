"""cases.csv: a row for each case that was scored."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pdegcnn.common.files import write_text
from pdegcnn.datasets.cases import CaseId
from pdegcnn.errors import InputError

FILE_NAME = "cases.csv"
_KEYS = ("split", "case", "group")
TEXT_COLUMNS = (*_KEYS, "label", "predicted")  # all others are scores
_FORMULA = re.compile(r"'*\s*[-+=@]")  # a spreadsheet would run such text, unless an apostrophe comes first

Row = dict[str, Any]


def case_rows(data: Any, split: str, scored: Sequence[Mapping[str, Any]]) -> list[Row]:
    """Name the rows of a task's `cases`. A DataModule of the user's has numbered cases, each a group of its own."""
    cases = getattr(data, "cases", None)
    if isinstance(cases, Mapping) and hasattr(data, "scored"):
        return named_rows(split, cases[split], scored)
    names = [f"{split}/{number}" for number in range(len(scored))]
    return named_rows(split, [CaseId(name, name) for name in names], scored)


def named_rows(split: str, cases: Sequence[CaseId], scored: Sequence[Mapping[str, Any]]) -> list[Row]:
    """There may be fewer scores than cases, since trainer.limit_test_batches takes the first ones only."""
    pairs = zip(cases[: len(scored)], scored, strict=True)
    return [{"split": split, "case": case.id, "group": case.group, **row} for case, row in pairs]


def write_cases(path: Path, rows: Sequence[Row]) -> None:
    write_table(path, rows, _KEYS)


def write_table(path: Path, rows: Sequence[Row], first_columns: Sequence[str] = ()) -> None:
    """Write a CSV. Numbers keep all their digits, NaN is an empty cell, and text stays text in a spreadsheet."""
    columns, text = list(dict.fromkeys([*first_columns, *(column for row in rows for column in row)])), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_to_cell, columns))
    writer.writerows([_to_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _to_cell(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value


def _from_cell(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text) else text


def read_cases(path: Path) -> list[Row]:
    """Read the table. An empty score is NaN."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            columns, *lines = ([_from_cell(cell) for cell in line] for line in csv.reader(file))
        if tuple(columns[: len(_KEYS)]) != _KEYS:
            raise ValueError(f"its first columns are not {', '.join(_KEYS)}")
        if ragged := [number for number, line in enumerate(lines, 2) if line and len(line) != len(columns)]:
            raise ValueError(f"row {ragged[0]} does not have {len(columns)} cells")
        return [
            {k: cell if k in TEXT_COLUMNS else float(cell or "nan") for k, cell in zip(columns, line, strict=True)}
            for line in lines
            if line
        ]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged: {error}.") from None
