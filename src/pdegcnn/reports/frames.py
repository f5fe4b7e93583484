"""Runs, their cases and their epochs as pandas frames."""

from pathlib import Path
from typing import Any

import pandas as pd

from pdegcnn.common.schema import show
from pdegcnn.reports.keys import CODE, Keys, varying_keys
from pdegcnn.reports.records import Record
from pdegcnn.reports.rows import COSTS, Row


class Frames:
    """Every frame starts with the same columns, which say what run a line belongs to."""

    def __init__(self, folder: Path, records: list[Record], rows: list[Row]) -> None:
        row_of: dict[Record, Row] = {}
        for row in rows:
            for record in row.records:
                row_of.setdefault(record, row)
        varying = varying_keys([Keys(record.config, record.unused) for record in records])
        keys = [key for key in varying if key not in ("name", "seed")]
        has_versions = any(CODE in row.config for row in rows)

        self.identifiers: dict[Record, dict[str, Any]] = {}
        for record in dict.fromkeys([*row_of, *records]):  # in the order of the tables, and then those in no table
            own = row_of.get(record)
            columns = {
                "run": record.folder.path.relative_to(folder).as_posix(),
                "data": own.section if own else None,
                "network": own.label if own else None,
                "name": record["name"],
                "seed": record["seed"],
            }
            columns |= {key: _hashable(record.config.get(key)) for key in keys}
            if has_versions:
                columns[CODE] = own.config.get(CODE) if own else None
            self.identifiers[record] = columns

    def runs(self) -> pd.DataFrame:
        lines = []
        for record, identifiers in self.identifiers.items():
            costs = {key: record[key] for key in ("epochs", *COSTS, "backend")}
            splits = [split for split in ("validation", "test") if record[split]]
            metrics = {f"{split}/{name}": value for split in splits for name, value in record[split].items()}
            lines.append(identifiers | costs | metrics)
        return pd.DataFrame(lines)

    def cases(self) -> pd.DataFrame:
        lines = {record: record.cases("validation") + record.cases("test") for record in self.identifiers}
        return self._frame(lines, ["split", "case", "group"], "case/")

    def epochs(self) -> pd.DataFrame:
        return self._frame({record: record["history"] for record in self.identifiers}, ["epoch"], "train/")

    def _frame(self, lines: dict[Record, list[dict[str, Any]]], least: list[str], prefix: str) -> pd.DataFrame:
        """Join each run's lines to its identifiers. A column named as a key is, such as `loss`, gets the prefix."""
        runs = pd.DataFrame(self.identifiers.values())
        left = runs.loc[runs.index.repeat([len(each) for each in lines.values()])].reset_index(drop=True)
        right = pd.DataFrame([line for each in lines.values() for line in each], columns=None if len(left) else least)
        return left.join(right.rename(columns={name: prefix + name for name in runs.columns}))


def _hashable(value: Any) -> Any:
    """Return a list or a mapping as the text of an override, so that a frame can be grouped by it."""
    return show(value) if isinstance(value, list | dict) else value
