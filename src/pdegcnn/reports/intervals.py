"""Confidence intervals for the difference between two networks' mean scores.

Two things vary: which cases were scored, and how each run happened to train. The variance from the cases is the
jackknife's, which leaves out one whole group at a time. The variance from training is that of the runs' means.
From three runs a side, their sum gets Student's t with Satterthwaite's degrees of freedom. Two runs estimate their
variance too poorly for that, so each variance is then scaled by its own t before they are added (Banerjee 1961).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

LEVEL = 0.95


class Interval(NamedTuple):
    difference: float
    half_width: float | None = None  # None if there is only one group of cases, or a side has only one run
    case_share: float | None = None  # how much of the uncertainty is due to the cases, and not to training

    @property
    def bounds(self) -> tuple[float, float] | None:
        if self.half_width is None:
            return None
        return self.difference - self.half_width, self.difference + self.half_width

    @property
    def sign(self) -> int:
        """1 or −1 if the whole interval lies on that side of 0, and otherwise 0."""
        low, high = self.bounds or (0, 0)
        return (low > 0) - (high < 0)


class CaseSummary(NamedTuple):
    """How the differences are distributed over the cases, each averaged over the runs."""

    cases: int
    median: float
    higher: int  # on how many cases the network scores higher than the baseline
    lower: int
    outlier: str | None  # a group that causes most of the variance over the cases
    outlier_share: float  # the largest share of that variance that one group causes


class _Variance(NamedTuple):
    value: float
    freedom: float  # its degrees of freedom


def interval(
    scores: np.ndarray,
    baseline: np.ndarray,
    groups: Sequence[str],
    comparisons: int = 1,
    classes: Sequence[str] | None = None,
    least: float = 0.0,
) -> Interval:
    """Return the interval for the difference of two networks' scores [runs, cases] on the same cases.

    The intervals of that many `comparisons` hold all at once at LEVEL (Bonferroni). With `classes`, each class weighs
    the same. `least` is a lower bound on the half-width that the cases alone would give.
    """
    strata = _numbered(classes) if classes is not None else np.zeros(len(groups), int)
    weights = case_weights(strata)
    ours, theirs = scores @ weights, baseline @ weights
    difference = float(ours.mean() - theirs.mean())
    of_cases = _variance_of_cases(scores.mean(0) - baseline.mean(0), _numbered(groups), strata)
    of_runs = _variance_of_runs(ours, theirs)
    if of_cases is None or of_runs is None:
        return Interval(difference)

    def t(freedom: float) -> float:
        return float(special.stdtrit(freedom, 1 - (1 - LEVEL) / (2 * comparisons)))

    of_cases = of_cases._replace(value=max(of_cases.value, (least / t(of_cases.freedom)) ** 2))
    total = of_cases.value + of_runs.value
    if total == 0:
        return Interval(difference, 0.0, 0.0)
    from_cases, from_runs = (t(part.freedom) * math.sqrt(part.value) for part in (of_cases, of_runs))
    if min(len(ours), len(theirs)) < 3:
        half_width = math.hypot(from_cases, from_runs)
    else:
        freedom = 1 / sum((part.value / total) ** 2 / part.freedom for part in (of_cases, of_runs))
        half_width = max(t(freedom) * math.sqrt(total), least)
    return Interval(difference, half_width, from_cases**2 / (from_cases**2 + from_runs**2))


def unseen_rate(groups: int) -> float:
    """Return how often something may happen that was seen in none of that many groups: about 3 / groups."""
    return 1 - (1 - LEVEL) ** (1 / groups)


def summarize_cases(scores: np.ndarray, baseline: np.ndarray, groups: Sequence[str]) -> CaseSummary:
    """Summarise the difference of two networks' scores [runs, cases] in ways that one extreme case cannot move."""
    differences = scores.mean(0) - baseline.mean(0)
    differences[np.isclose(scores.mean(0), baseline.mean(0), rtol=1e-12, atol=0)] = 0
    shifts = _jackknife_shifts(differences, _numbered(groups), np.zeros(len(groups), int))
    squares, count = (shifts - shifts.mean()) ** 2, len(shifts)
    outlier, share = None, 0.0
    if count > 2 and not np.allclose(differences, differences[0], rtol=1e-9, atol=0):
        share = float(squares.max() / squares.sum())
        # Grubbs's test: among a few groups one often has half of the variance by chance.
        chance = count * special.betainc((count - 2) / 2, 0.5, max(1 - share * count / (count - 1), 0))
        if share > 0.5 and chance < 1 - LEVEL:
            outlier = str(np.unique(groups)[squares.argmax()])
    higher, lower = int((differences > 0).sum()), int((differences < 0).sum())
    return CaseSummary(len(differences), float(np.median(differences)), higher, lower, outlier, share)


def case_weights(classes: Sequence[str] | np.ndarray) -> np.ndarray:
    """Return a weight for each case, such that each class has an equal share of a weighted mean."""
    strata = _numbered(classes)
    sizes = np.bincount(strata)
    return 1 / (sizes[strata] * len(sizes))


def _numbered(names: Sequence[str] | np.ndarray) -> np.ndarray:
    return np.unique(names, return_inverse=True)[1]


def _jackknife_shifts(differences: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return by how much the class-weighted mean of `differences` [cases] falls when each group is left out."""
    sizes = np.bincount(strata)
    cells, cell = np.unique(groups * len(sizes) + strata, return_inverse=True)  # each group's cases of each class
    group, stratum = np.divmod(cells, len(sizes))
    centred = differences - (np.bincount(strata, differences) / sizes)[strata]
    others = np.maximum(sizes[stratum] - np.bincount(cell), 1)
    return np.bincount(group, np.bincount(cell, centred) / others) / len(sizes)


def _variance_of_cases(differences: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> _Variance | None:
    """Return the jackknife's variance. It has fewer degrees of freedom where a few groups hold most cases."""
    count = groups.max() + 1
    if count < 2:
        return None
    shares = np.bincount(groups, case_weights(strata))
    variance = (count - 1) * _jackknife_shifts(differences, groups, strata).var()
    return _Variance(float(variance), max(1 / float(shares @ shares) - 1, 1))


def _variance_of_runs(first: np.ndarray, second: np.ndarray) -> _Variance | None:
    """Return the variance from training. Its degrees of freedom are Welch's, at most those of equally noisy sides."""
    if min(len(first), len(second)) < 2:
        return None
    counts = np.array([len(first), len(second)])
    variances = np.array([first.var(ddof=1), second.var(ddof=1)]) / counts
    freedoms = [each.sum() ** 2 / (each**2 / (counts - 1)).sum() for each in (variances, 1 / counts) if each.any()]
    return _Variance(float(variances.sum()), float(min(freedoms)))
