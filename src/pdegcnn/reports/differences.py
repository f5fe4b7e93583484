"""Each row of a section against its baseline."""

import numpy as np

from pdegcnn.errors import InputError, suggest
from pdegcnn.reports.intervals import Interval, interval
from pdegcnn.reports.rows import BALANCED, Cases, Row


def names(baseline: str, label: str) -> bool:
    """A row goes by its label, or by enough of the words in it."""
    return set(baseline.split()) <= set(label.split())


def find_baselines(sections: dict[str, list[Row]], name: str) -> dict[str, Row]:
    found = {}
    for title, rows in sections.items():
        named = [row for row in rows if row.label == name] or [row for row in rows if names(name, row.label)]
        if len(named) > 1:
            labels = "; ".join(f"'{row.label}'" for row in named)
            raise InputError(f"The baseline '{name}' could be any of: {labels}. Name one with --baseline.")
        if named:
            found[title] = named[0]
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
    if ours.classes:
        first, second = 1 - ours.scores["error"], 1 - theirs.scores["error"]
        found[BALANCED] = interval(first, second, ours.groups, comparisons, ours.classes)
    return found
