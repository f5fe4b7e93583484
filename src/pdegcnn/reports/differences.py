"""Each row of a section against its baseline."""

from collections import Counter
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from pdegcnn.errors import InputError, suggest
from pdegcnn.reports.intervals import Interval, at_least_unseen, interval
from pdegcnn.reports.rows import BALANCED, Cases, Row

T = TypeVar("T")


def named(labels: Mapping[T, str], name: str) -> T | None:
    """The row with this label, or else with all the words of `name` in its label."""
    exact = [row for row, label in labels.items() if label == name]
    found = exact or [row for row, label in labels.items() if set(name.split()) <= set(label.split())]
    if len(found) > 1:
        raise InputError(f"The baseline '{name}' could be any of: {'; '.join(repr(labels[row]) for row in found)}.")
    return found[0] if found else None


def find_baselines(sections: dict[str, list[Row]], name: str) -> dict[str, Row]:
    found = {title: row for title, rows in sections.items() if (row := named({r: r.label for r in rows}, name))}
    if not found:
        known = {row.label for rows in sections.values() for row in rows}
        raise InputError(f"There is no finished run of the baseline '{name}'. {suggest(name, known)}")
    return found


def set_against(rows: list[Row], baseline: Row) -> list[str]:
    """Fill in the rows' differences, and return remarks on those that can have no interval."""
    others, remarks = [row for row in rows if row is not baseline], []
    for row in rows:
        row.baseline = baseline
    for row in others:
        if row.by_case and row.cases and baseline.cases and row.cases.names == baseline.cases.names:
            row.differences = _intervals(row.cases, baseline.cases, len(others))
        elif row.by_case:
            remarks.append(f"{row.label} was scored on other cases than {baseline.label}, and is not set against it.")
        else:
            row.differences = {row.headline: Interval(row.mean() - baseline.mean())}
    if lacking := [row.label for row in rows if not row.cases]:
        remarks.append(f"There are no intervals, since not all runs of {', '.join(lacking)} have the same cases.csv.")
    return remarks


def _intervals(ours: Cases, theirs: Cases, comparisons: int) -> dict[str, Interval]:
    """A case counts for a score if that is defined for it in every run of both sides."""
    found = {}
    for name in (name for name in ours.scores if name in theirs.scores and "/" not in name):
        first, second = ours.scores[name], theirs.scores[name]
        if (kept := np.isfinite(first).all(0) & np.isfinite(second).all(0)).any():
            found[name] = interval(first[:, kept], second[:, kept], np.array(ours.groups)[kept].tolist(), comparisons)
    if ours.classes and "error" in found:
        found["error"] = at_least_unseen(found["error"], len(set(ours.groups)))
        groups = Counter(name for name, _ in set(zip(ours.classes, ours.groups, strict=True)))
        if (rarest := min(groups.values())) > 1:  # or its share of the doubt could not be measured
            first, second = 1 - ours.scores["error"], 1 - theirs.scores["error"]
            balanced = interval(first, second, ours.groups, comparisons, ours.classes)
            found[BALANCED] = at_least_unseen(balanced, rarest, 1 / len(groups))
    return found
