"""A row of a report: the runs that differ only in their seed and their fold."""

import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.reports.budget import RowBudget
from pdegcnn.reports.intervals import Interval, case_weights
from pdegcnn.reports.records import HEADLINES, Record
from pdegcnn.scores.table import TEXT_COLUMNS

BALANCED, POOLED = "balanced_accuracy", "dice_pooled"


class Cases(NamedTuple):
    """Each once, in the order of their names."""

    names: list[str]
    groups: list[str]
    classes: list[str] | None
    scores: dict[str, np.ndarray]  # [seeds, cases], with NaN where a score is not defined


@dataclass(eq=False)
class Row:
    settings: dict[str, Any]
    split: str
    seeds: dict[int, list[Record]] = field(default_factory=dict)  # each with its folds
    terms: RowBudget | None = None
    label: str = ""
    by_case: bool = False  # whether its scores are means over cases, and not pooled over pixels
    warnings: list[str] = field(default_factory=list)  # about its data
    baseline: "Row | None" = None
    differences: dict[str, Interval] = field(default_factory=dict)  # from the baseline, by score

    @property
    def records(self) -> list[Record]:
        return [record for folds in self.seeds.values() for record in folds]

    @property
    def first(self) -> Record:
        return self.records[0]

    @property
    def headline(self) -> str:
        return HEADLINES[self.first["task"]]

    @property
    def given(self) -> dict[str, Any]:
        """The settings, less those that a sweep measured or searched for."""
        return {key: value for key, value in self.settings.items() if not (self.terms and key in self.terms.decided)}

    def median(self, key: str) -> float | None:
        """Of a figure that each run has, such as its `steps`."""
        values = [getattr(record, key, record[key]) for record in self.records]
        return None if None in values else statistics.median(values)

    @cached_property
    def cases(self) -> Cases | None:
        """None unless each seed scored the same ones. A case that several folds scored has their mean."""
        by_seed: list[dict[str, list[dict[str, Any]]]] = [defaultdict(list) for _ in self.seeds]
        for scored, folds in zip(by_seed, self.seeds.values(), strict=True):
            for case in (case for record in folds for case in record.cases(self.split)):
                scored[case["case"]].append(case)
        if not all(record.cases(self.split) for record in self.records):
            return None
        if any(scored.keys() != by_seed[0].keys() for scored in by_seed):
            return None
        names = sorted(by_seed[0])
        firsts = [by_seed[0][name][0] for name in names]
        scores = {
            column: np.array([[_mean(scored[name], column) for name in names] for scored in by_seed])
            for column in firsts[0]
            if column not in TEXT_COLUMNS
        }
        classes = [case["label"] for case in firsts] if "label" in firsts[0] else None
        return Cases(names, [case["group"] for case in firsts], classes, scores) if self.headline in scores else None

    def scores(self, name: str | None = None) -> list[float]:
        """One for each seed that has this score."""
        name = name or self.headline
        if self.by_case and (cases := self.cases):
            if name in cases.scores:
                return [float(np.nanmean(row)) for row in cases.scores[name] if not np.isnan(row).all()]
            if name == BALANCED and cases.classes:
                return (1 - cases.scores["error"] @ case_weights(cases.classes)).tolist()
            name = {POOLED: "dice", "dice_mean": ""}.get(name, name)
        return [self._joined(folds, name) for folds in self.seeds.values() if all(name in r[self.split] for r in folds)]

    def mean(self, name: str | None = None) -> float:
        return statistics.fmean(self.scores(name))

    def deviation(self, name: str | None = None) -> float | None:
        """The sample standard deviation, which one seed does not have."""
        return statistics.stdev(scores) if len(scores := self.scores(name)) > 1 else None

    def _joined(self, folds: list[Record], name: str) -> float:
        """A score that no single case has, such as the AUC, is averaged over the folds by their sizes."""
        if len(folds) == 1:
            return folds[0][self.split][name]
        sizes = [len(record.cases(self.split)) or 1 for record in folds]
        return statistics.fmean([record[self.split][name] for record in folds], sizes)


def _mean(cases: list[dict[str, Any]], column: str) -> float:
    return sum(case.get(column, np.nan) for case in cases) / len(cases)
