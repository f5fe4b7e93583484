"""cases.csv: a row for each case that was scored."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pdegcnn.common.files import write_text
from pdegcnn.datasets.cases import CaseId
from pdegcnn.errors import InputError

FILE_NAME = "cases.csv"
_KEYS = ("split", "case", "group")
TEXT_COLUMNS = (*_KEYS, "label", "predicted")  # all others are scores

Row = dict[str, Any]


def case_rows(data: Any, split: str, scored: Sequence[Mapping[str, Any]]) -> list[Row]:
    """`scored` is a task's `cases`. Somebody else's DataModule has numbered cases, each a group of its own."""
    if isinstance(cases := getattr(data, "cases", None), Mapping) and hasattr(data, "scored"):
        return named_rows(split, cases[split], scored)
    return [dict(zip(_KEYS, (split, *[f"{split}/{n}"] * 2), strict=True), **row) for n, row in enumerate(scored)]


def named_rows(split: str, cases: Sequence[CaseId], scored: Sequence[Mapping[str, Any]]) -> list[Row]:
    """There may be fewer scores than cases, since trainer.limit_test_batches takes the first ones only."""
    pairs = zip(cases[: len(scored)], scored, strict=True)
    return [{"split": split, "case": case.id, "group": case.group, **row} for case, row in pairs]


def write_cases(path: Path, rows: Sequence[Row]) -> None:
    """Numbers keep all their digits, and a score that is not defined is an empty cell."""
    columns, text = list(dict.fromkeys([*_KEYS, *(column for row in rows for column in row)])), io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({k: v for k, v in row.items() if not (isinstance(v, float) and math.isnan(v))} for row in rows)
    write_text(path, text.getvalue())


def read_cases(path: Path) -> list[Row]:
    """An empty score is NaN."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            columns, *lines = csv.reader(file)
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
