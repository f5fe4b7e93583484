"""Compares each row of a section with its baseline."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from pdegcnn.common.schema import show
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError, suggest
from pdegcnn.reports.intervals import Interval, interval, summarize_cases, unseen_rate
from pdegcnn.reports.keys import CODE
from pdegcnn.reports.rows import BALANCED, Cases, Row

T = TypeVar("T")


def named(labels: Mapping[T, str], name: str, configs: Mapping[T, Mapping[str, Any]] | None = None) -> T | None:
    """Return the row that `name` stands for, or None. Raises InputError if it could be several.

    `name` is a row's label, or some of the words in it. With the rows' flat `configs`, it may also be a config's own
    `label`, and a word may be the row's layer.
    """
    configs, words = configs or {}, set(map(_as_in_labels, name.split()))

    def layer_words(row: T) -> set[str]:
        config = configs.get(row, {})
        layer = None if config.get("model.network") else config.get("model.layer")
        return {layer, f"model.layer={layer}"} if layer else set()

    found = (
        [row for row, label in labels.items() if label == name]
        or [row for row in labels if configs.get(row, {}).get("label") == name]
        or [row for row, label in labels.items() if words <= set(label.split())]
        or [row for row, label in labels.items() if words <= {*label.split(), *layer_words(row)}]
    )
    if len(found) > 1:
        raise InputError(
            f"The baseline '{name}' could be any of {list_in_words((repr(labels[row]) for row in found), 8)}."
        )
    return found[0] if found else None


def _as_in_labels(word: str) -> str:
    """Spell a fraction as a row's label does, so that optim.lr=1e-3 finds optim.lr=0.001."""
    key, _, value = word.partition("=")
    try:
        return word if value.isdigit() or key == CODE else f"{key}={show(float(value))}"
    except ValueError:
        return word


def find_baselines(sections: dict[str, list[Row]], name: str) -> dict[str, Row]:
    """Return the row of that name in each section that has one."""
    found = {}
    for title, rows in sections.items():
        configs = {row: row.config | {"label": row.name} for row in rows}
        if baseline := named({row: row.label for row in rows}, name, configs):
            found[title] = baseline
    if not found:
        known = {row.label for rows in sections.values() for row in rows}
        raise InputError(f"There is no finished run of the baseline '{name}'. {suggest(name, known)}")
    return found


def keep_common_cases(rows: list[Row]) -> list[str]:
    """Average the headline of every run over the same cases: those for which all runs define it. Returns notes."""
    headline = rows[0].headline
    scored = [row.cases for row in rows if row.cases and headline in row.cases.scores]
    comparable = [cases.scores[headline] for cases in scored if cases.names == scored[0].names]
    if not comparable:
        return []
    undefined = np.isnan(np.concatenate(comparable))  # [runs, cases]
    disputed = undefined.any(0) & ~undefined.all(0)
    if not disputed.any() or undefined.any(0).all():
        return []
    for scores in comparable:
        scores[:, disputed] = np.nan
    names = list_in_words(np.array(scored[0].names)[disputed])
    return [f"Only some runs have a {headline} for {names}, so no row of {rows[0].section} counts it there."]


def compare_with_baseline(rows: list[Row], baseline: Row) -> list[str]:
    """Fill in the rows' differences, and return notes on those that can have no interval."""
    others, notes = [row for row in rows if row is not baseline], []
    for row in rows:
        row.baseline = baseline
    for row in others:
        if row.by_case and row.cases and baseline.cases:
            if row.cases.names != baseline.cases.names:
                notes.append(f"{row.label} was scored on other cases than {baseline.label}, so they are not compared.")
                continue
            _compare_cases(row, row.cases, baseline.cases, len(others))
        row.differences = {row.headline: Interval(row.mean() - baseline.mean())} | row.differences
    lacking = [row.label for row in rows if not row.cases]
    if lacking and not baseline.by_case:
        notes.append(f"There are no intervals, since not all runs of {list_in_words(lacking)} have the same cases.csv.")
    return notes


def _compare_cases(row: Row, ours: Cases, theirs: Cases, comparisons: int) -> None:
    """Set the row's intervals. A case counts for a metric if every run of both sides defines that for it."""
    for name in ours.scores:
        if name not in theirs.scores or "/" in name:  # a single class's metric gets no interval
            continue
        kept = np.isfinite(ours.scores[name]).all(0) & np.isfinite(theirs.scores[name]).all(0)
        if not kept.any():
            continue
        first, second = ours.scores[name][:, kept], theirs.scores[name][:, kept]
        groups = np.array(ours.groups)[kept].tolist()
        right_or_wrong = np.isin([*first, *second], (0, 1)).all() or (name == "error" and ours.classes)
        least = unseen_rate(len(set(groups))) if right_or_wrong else 0
        row.differences[name] = interval(first, second, groups, comparisons, least=least)
        row.case_summaries[name] = summarize_cases(first, second, groups)
    if ours.classes and "error" in row.differences:
        groups_of_class = Counter(name for name, _ in set(zip(ours.classes, ours.groups, strict=True)))
        rarest = min(groups_of_class.values())
        if rarest > 1:  # a class of one group has no measurable variance
            first, second = 1 - ours.scores["error"], 1 - theirs.scores["error"]
            least = unseen_rate(rarest) / len(groups_of_class)
            row.differences[BALANCED] = interval(first, second, ours.groups, comparisons, ours.classes, least)
