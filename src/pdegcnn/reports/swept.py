"""Finds the keys that were swept: those in which rows differ that are otherwise equal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pdegcnn.common.schema import show
from pdegcnn.datasets.cases import group_by
from pdegcnn.reports.keys import CODE, Keys, is_number, sort_key, varying_keys
from pdegcnn.reports.labels import titles
from pdegcnn.reports.rows import Row

_MOST_GRIDS = 6


class Series(NamedTuple):
    """Rows that differ only in the given keys: a line in a plot if that is one key, and a grid if it is two."""

    title: str
    keys: tuple[str, ...]
    rows: list[Row]  # sorted by the values of those keys

    def values(self, key: str) -> list[Any]:
        """Return the distinct values of one of the keys, in order."""
        return sorted({show(row.config[key]): row.config[key] for row in self.rows}.values(), key=sort_key)

    def grid(self) -> list[list[Row | None]]:
        """Return the rows arranged by the first key's values (down) and the second's (across)."""
        down, across = self.keys
        cells = {(show(row.config[down]), show(row.config[across])): row for row in self.rows}
        columns = self.values(across)
        return [[cells.get((show(first), show(second))) for second in columns] for first in self.values(down)]


def series_along(rows: Sequence[Row], keys: Sequence[str]) -> list[Series]:
    """Divide the rows that use these keys into series. A null among numbers has no place on an axis."""
    for key in keys:
        rows = [row for row in rows if key in row.config]
        if is_numeric(rows, key):
            rows = [row for row in rows if row.config[key] is not None]
    given = {row: row.given for row in rows}
    others = [key for key in varying_keys([Keys(given[row], row.unused) for row in rows]) if key not in keys]
    groups = group_by(rows, lambda row: (row.name, *(show(given[row].get(key)) for key in others)))
    names = titles(rows, ignored=keys)
    return [
        Series(names[members[0]], tuple(keys), sorted(members, key=lambda row: [sort_key(row.config[k]) for k in keys]))
        for members in groups.values()
    ]


def is_numeric(rows: Sequence[Row], key: str) -> bool:
    values = [row.config[key] for row in rows if row.config.get(key) is not None]
    return bool(values) and all(map(is_number, values))


def swept_keys(rows: Sequence[Row]) -> list[str]:
    """Return the swept keys: the numeric ones first, and of those the one with the most values."""
    sizes: dict[str, int] = {}
    for namesakes in group_by(rows, lambda row: row.name).values():
        for key in varying_keys([Keys(row.given, row.unused) for row in namesakes]):
            if key not in (CODE, "name"):
                longest = max((len(series.rows) for series in series_along(namesakes, [key])), default=0)
                sizes[key] = max(sizes.get(key, 0), longest)
    swept = [key for key, size in sizes.items() if size > 1]
    return sorted(swept, key=lambda key: (not is_numeric(rows, key), -sizes[key]))


def grids(rows: Sequence[Row], keys: Sequence[str] | None = None) -> list[Series]:
    """Return the grids over two keys. By default those are the first two swept keys, unless that gives many grids."""
    pair = keys or swept_keys(rows)[:2]
    if len(pair) < 2:
        return []
    found = [series for series in series_along(rows, pair) if all(len(series.values(key)) > 1 for key in pair)]
    return found if keys or len(found) <= _MOST_GRIDS else []
