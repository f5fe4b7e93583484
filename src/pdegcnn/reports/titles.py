"""How a metric is named and formatted."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from pdegcnn.reports.rows import BALANCED, FALSE_ALARM, POOLED, Row
from pdegcnn.scores import higher_is_better

_ROTATED = "turned/"  # the prefix of a metric on randomly rotated data
_RATES = ("error", FALSE_ALARM)  # fractions, which are shown in percent
_NOT_OF_ONE_CASE = ("auc",)  # its column in cases.csv is each case's contribution, from which the variance follows
_TITLES = {
    "dice": "Dice",
    "dice_fov": "Dice in FOV",
    "iou": "IoU",
    "cldice": "clDice",
    "betti0": "β₀ error",
    "betti1": "β₁ error",
    "hd95": "HD95",
    "nsd": "surface Dice",
    FALSE_ALARM: "false alarms",
    BALANCED: "balanced accuracy",
    "auc": "AUC",
    "auc_fov": "AUC in FOV",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "mae": "MAE",
}


def score_title(name: str) -> str:
    """Return a metric's name for a reader: `dice_mean/liver` gives "mean Dice of liver"."""
    if name.startswith(_ROTATED):
        return f"{score_title(name.removeprefix(_ROTATED))}, rotated"
    stem, _, part = name.partition("/")
    if part:
        return f"{score_title(stem)} of class {part}" if part.isdigit() else f"{score_title(stem)} of {part}"
    for suffix in ("_mean", POOLED):
        if name.endswith(suffix):
            return f"{suffix[1:]} {score_title(name.removesuffix(suffix))}"
    stem, bracket, arguments = name.partition("(")
    return f"{_TITLES.get(stem, stem.replace('_', ' '))} {bracket}{arguments}".rstrip()


class Tally(NamedTuple):
    won: int
    lost: int
    cases: int  # with the ties
    median: float  # of the differences


class Metric(NamedTuple):
    """A metric as the tables and figures of one section show it."""

    name: str
    unit: str  # empty if it has none, or if not all runs state the same
    direction: int  # 1 if higher is better, −1 if lower is, and 0 if that is not known
    scale: int  # 100 for a fraction that is shown in percent
    digits: int

    @classmethod
    def of(cls, rows: Sequence[Row], name: str | None = None) -> "Metric":
        """Describe a metric of these rows, by default their headline."""
        name = name or rows[0].headline
        stem = re.sub(rf"(_mean|{POOLED})?([/(].*)?$", "", name.removeprefix(_ROTATED), count=1)
        scored = [row for row in rows if row.scores(name)] or rows
        units = {(record["units"] or {}).get(stem, "") for row in scored for record in row.records}
        unit = str(units.pop()) if len(units) == 1 else ""
        higher = higher_is_better(name.removesuffix(POOLED), scored[0].first["higher_is_better"])
        direction = {True: 1, False: -1, None: 0}[higher]
        largest = max((abs(score) for row in scored for score in row.scores(name) if math.isfinite(score)), default=0)
        if stem in _RATES and not unit and largest <= 1:
            return cls(name, "%", direction, 100, 2)
        return cls(name, unit, direction, 1, 2 if stem in ("betti0", "betti1", "hd95") else _digits(largest))

    @property
    def title(self) -> str:
        return score_title(self.name)

    @property
    def axis(self) -> str:
        """The title with the unit."""
        return f"{self.title} ({self.unit})" if self.unit else self.title

    @property
    def heading(self) -> str:
        """The heading of a column. Percentages have their sign in each cell."""
        return self.title if self.scale == 100 else self.axis

    def format(self, mean: float, deviation: float | None = None, unit: bool = False) -> str:
        """Format a value, with its unit if that is asked for or is the percent sign."""
        text = " ± ".join(f"{value * self.scale:.{self.digits}f}" for value in (mean, deviation) if value is not None)
        text = text.replace("-", "−")
        return f"{text} {self.unit}".rstrip() if unit or self.scale == 100 else text

    def format_difference(self, value: float, unit: bool = False) -> str:
        """Format a difference with its sign. That of two percentages is in points."""
        text = f"{value * self.scale:+.{self.digits}f}".replace("-", "−")
        return f"{text} {self.difference_unit}".rstrip() if unit else text

    @property
    def difference_unit(self) -> str:
        return "points" if self.unit == "%" else self.unit

    def ranked(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows that have this metric, the best first."""
        return sorted((row for row in rows if row.scores(self.name)), key=lambda r: -self.direction * r.mean(self.name))

    def best(self, rows: Sequence[Row]) -> set[Row]:
        """Return the rows whose formatted mean is the best, or none if no row is worse."""
        texts = {row: self.format(row.mean(self.name)) for row in self.ranked(rows)}
        if not self.direction or len(set(texts.values())) < 2:
            return set()
        best = next(iter(texts.values()))
        return {row for row, text in texts.items() if text == best}

    def significance(self, row: Row) -> int:
        """Return 1 if the row is significantly better than its baseline, −1 if it is worse, and otherwise 0."""
        found = row.differences.get(self.name)
        return found.sign * self.direction if found else 0

    def tally(self, row: Row) -> Tally | None:
        """Return how the row fares against its baseline on single cases, if that has a meaning for this metric."""
        summary = row.case_summaries.get(self.name)
        if not summary or not self.direction or self.name in _NOT_OF_ONE_CASE:
            return None
        won, lost = (summary.higher, summary.lower) if self.direction > 0 else (summary.lower, summary.higher)
        return Tally(won, lost, summary.cases, summary.median)


def _digits(largest: float) -> int:
    """Return how many decimals show about four significant digits."""
    if largest >= 2:
        return 2 if largest < 1000 else 0
    return 4 if largest >= 0.01 or largest == 0 else min(2 - math.floor(math.log10(largest)), 10)
