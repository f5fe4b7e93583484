"""A row of a report: the runs that differ only in their seed and their fold."""

import statistics
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.reports.budget import RowBudget
from pdegcnn.reports.intervals import CaseSummary, Interval, case_weights
from pdegcnn.reports.keys import without
from pdegcnn.reports.records import Record

BALANCED, FALSE_ALARM = "balanced_accuracy", "false_alarm"
POOLED = "_pooled"  # where `dice` is the mean over cases, `dice_pooled` is the value over all pixels
COSTS = ("parameters", "steps", "training_seconds", "inference_seconds")  # what every record measures


class Cases(NamedTuple):
    """The cases of a row, sorted by name."""

    names: list[str]
    groups: list[str]
    classes: list[str] | None  # the true class of each, for a task that has a balanced accuracy
    scores: dict[str, np.ndarray]  # each [seeds, cases], with NaN where a metric is not defined


@dataclass(eq=False)
class Row:
    settings: dict[str, Any]  # as `Record.settings`, without the seed and the fold
    config: dict[str, Any]  # as `Record.config`, likewise
    unused: frozenset[str]
    split: str
    seeds: dict[int, list[Record]] = field(default_factory=dict)  # each with its folds
    budget: RowBudget | None = None
    section: str = ""  # the title of its table
    label: str = ""  # as it would be typed: "drive/fast model.alpha=0.6"
    title: str = ""  # for a figure or a paper: "drive/fast, α = 0.6"
    by_case: bool = False  # whether its scores are means over cases, and not pooled over pixels
    warnings: list[str] = field(default_factory=list)  # about its data
    baseline: "Row | None" = None
    differences: dict[str, Interval] = field(default_factory=dict)  # from the baseline, by metric
    case_summaries: dict[str, CaseSummary] = field(default_factory=dict)  # of those differences
    _scores: dict[str, list[float]] = field(default_factory=dict, init=False)  # a cache, filled once `by_case` is set

    @property
    def records(self) -> list[Record]:
        return [record for folds in self.seeds.values() for record in folds]

    @property
    def first(self) -> Record:
        return next(iter(self.seeds.values()))[0]

    @property
    def name(self) -> str:
        """The `label` of its config, or else the config's name."""
        labels = (record["config"].get("label") for record in self.records)
        return str(next(filter(None, labels), self.settings["name"]))

    @property
    def headline(self) -> str:
        return self.first["headline"]

    @property
    def case_metric(self) -> str:
        """The headline if each case has it, or else the first metric that each case has."""
        if not self.cases or self.headline in self.cases.scores:
            return self.headline
        return next(iter(self.cases.scores))

    @property
    def given(self) -> dict[str, Any]:
        """The config, without the keys that a sweep measured or searched for."""
        return without(self.config, self.budget.decided) if self.budget else self.config

    def median(self, key: str) -> float | None:
        """Return the median over the runs of one of COSTS, or None if a run lacks it."""
        values = [record[key] for record in self.records]
        return None if None in values else statistics.median(values)

    @cached_property
    def cases(self) -> Cases | None:
        """None unless every seed scored the same cases. A case that several folds scored has their mean."""
        by_seed = [[case for record in folds for case in record.cases(self.split)] for folds in self.seeds.values()]
        described = {case["case"]: case for case in by_seed[0]}
        if not all(record.cases(self.split) for record in self.records):
            return None
        if any({case["case"] for case in cases} != described.keys() for cases in by_seed):
            return None
        names, first = sorted(described), by_seed[0][0]
        metrics = [name for name, value in first.items() if isinstance(value, float)]
        if not metrics:
            return None
        means = np.stack([_means_by_case(cases, names, metrics) for cases in by_seed], 1)
        has_classes = BALANCED in self.first[self.split] and {"label", "error"} <= first.keys()
        classes = [described[name]["label"] for name in names] if has_classes else None
        groups = [described[name]["group"] for name in names]
        return Cases(names, groups, classes, dict(zip(metrics, means, strict=True)))

    def scores(self, name: str | None = None) -> list[float]:
        """Return a metric's value for each seed that has it. The default is the headline."""
        name = name or self.headline
        if name not in self._scores:
            self._scores[name] = self._compute_scores(name)
        return self._scores[name]

    def _compute_scores(self, name: str) -> list[float]:
        if self.by_case and self.cases:
            if name in self.cases.scores:
                return [float(np.nanmean(seed)) for seed in self.cases.scores[name] if not np.isnan(seed).all()]
            if name == BALANCED and self.cases.classes:
                return (1 - self.cases.scores["error"] @ case_weights(self.cases.classes)).tolist()
        stored = self._stored_name(name)
        complete = [folds for folds in self.seeds.values() if all(stored in record[self.split] for record in folds)]
        return [self._over_folds(folds, stored) for folds in complete]

    def mean(self, name: str | None = None) -> float:
        return statistics.fmean(self.scores(name))

    def deviation(self, name: str | None = None) -> float | None:
        """Return the sample standard deviation over the seeds, or None if there is only one."""
        scores = self.scores(name)
        return float(np.std(scores, ddof=1)) if len(scores) > 1 and np.isfinite(scores).all() else None

    def _stored_name(self, name: str) -> str:
        """Return a metric's name in result.json, where `dice` is pooled and `dice_mean` is the mean over cases."""
        stored = self.first[self.split]
        if self.by_case and f"{name}_mean" in stored:
            return f"{name}_mean"
        return name if name in stored else name.removesuffix(POOLED)

    def _over_folds(self, folds: list[Record], name: str) -> float:
        """Average a stored metric, such as the AUC, over the folds by their sizes."""
        if len(folds) == 1:
            return folds[0][self.split][name]
        sizes = [(record["cases"] or {}).get(self.split) or len(record.cases(self.split)) for record in folds]
        return statistics.fmean([record[self.split][name] for record in folds], sizes if all(sizes) else None)


def _means_by_case(cases: list[dict[str, Any]], names: list[str], metrics: list[str]) -> np.ndarray:
    """Return [metrics, names]: the mean of the defined values in each case's lines of cases.csv, or else NaN."""
    places = np.searchsorted(names, [case["case"] for case in cases])
    values = np.array([[case.get(metric, np.nan) for case in cases] for metric in metrics], float)
    sums = np.array([np.bincount(places, np.where(np.isnan(line), 0, line)) for line in values])
    counts = np.array([np.bincount(places, ~np.isnan(line)) for line in values])
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)


def metric_names(rows: list[Row]) -> list[str]:
    """Return every metric that a row has, the headline first.

    A run stores a pooled `dice` beside `dice_mean`. A section that averages over cases calls them `dice_pooled` and
    `dice`.
    """
    names = dict.fromkeys([rows[0].headline])
    for row in rows:
        stored = row.first[row.split]
        if row.by_case and row.cases:
            names |= dict.fromkeys(row.cases.scores)
        for name in stored:
            if not row.by_case:
                names[name] = None
            elif f"{name}_mean" in stored:
                names |= dict.fromkeys([name, name + POOLED])
            elif name.replace("_mean", "", 1) not in stored.keys() - {name}:
                names[name] = None
    return list(names)
