"""How far the difference between two networks' mean scores may be from what other cases and other runs would give.

Two things vary: which cases were scored, and how each run happened to train. The variance from each comes from leaving
out one whole group of cases, or one run, at a time. Two or three runs understate their spread, so each variance is
widened by Student's t for its own degrees of freedom before they are added (Banerjee 1961). What varies with both
the case and the run is counted twice, which errs on the wide side.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

LEVEL = 0.95


class Interval(NamedTuple):
    difference: float
    # The two parts of its half-width. None means not measured: there is one group, or a side has one run.
    of_cases: float | None = None
    of_runs: float | None = None

    @property
    def bounds(self) -> tuple[float, float] | None:
        if self.of_cases is None or self.of_runs is None:
            return None
        half = math.hypot(self.of_cases, self.of_runs)
        return self.difference - half, self.difference + half

    @property
    def sign(self) -> int:
        """0 unless all of the interval lies on one side of 0."""
        low, high = self.bounds or (0, 0)
        return (low > 0) - (high < 0)


def interval(
    scores: np.ndarray,
    baseline: np.ndarray,
    groups: Sequence[str],
    comparisons: int = 1,
    classes: Sequence[str] | None = None,
) -> Interval:
    """For scores [runs, cases] on the same cases. With `classes`, each class weighs the same.

    The intervals of that many `comparisons` hold all at once at LEVEL (Bonferroni).
    """
    strata = _numbered(classes) if classes is not None else np.zeros(len(groups), int)
    weights = case_weights(strata)
    ours, theirs = scores @ weights, baseline @ weights
    quantile = 1 - (1 - LEVEL) / (2 * comparisons)
    parts = _of_cases(scores.mean(0) - baseline.mean(0), _numbered(groups), strata), _of_runs(ours, theirs)
    halves = [
        None if part is None else float(special.stdtrit(part[1], quantile)) * math.sqrt(part[0]) for part in parts
    ]
    return Interval(float(ours.mean() - theirs.mean()), *halves)


def case_weights(classes: Sequence[str] | np.ndarray) -> np.ndarray:
    """Those that give each class an equal share of a mean."""
    sizes = np.bincount(strata := _numbered(classes))
    return 1 / (sizes[strata] * len(sizes))


def _numbered(names: Sequence[str] | np.ndarray) -> np.ndarray:
    return np.unique(names, return_inverse=True)[1]


def _of_cases(differences: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> tuple[float, float] | None:
    """The jackknife's variance, and its degrees of freedom. Those are fewer where a few groups hold most cases."""
    count, sizes = groups.max() + 1, np.bincount(strata)
    if count < 2:
        return None
    cells, cell = np.unique(groups * len(sizes) + strata, return_inverse=True)  # each group's cases of each class
    group, stratum = np.divmod(cells, len(sizes))
    centred = differences - (np.bincount(strata, differences) / sizes)[strata]
    others = np.maximum(sizes[stratum] - np.bincount(cell), 1)
    shifts = np.bincount(group, np.bincount(cell, centred) / others) / len(sizes)
    shares = np.bincount(groups, case_weights(strata))
    return (count - 1) * float(shifts.var()), max(1 / float(shares @ shares) - 1, 1)


def _of_runs(first: np.ndarray, second: np.ndarray) -> tuple[float, float] | None:
    """The same for the runs. The degrees of freedom are Welch's, and at most what equally noisy sides would have."""
    if min(len(first), len(second)) < 2:
        return None
    counts = np.array([len(first), len(second)])
    variances = np.array([first.var(ddof=1), second.var(ddof=1)]) / counts
    freedoms = [each.sum() ** 2 / (each**2 / (counts - 1)).sum() for each in (variances, 1 / counts) if each.any()]
    return float(variances.sum()), float(min(freedoms))


def at_least_unseen(found: Interval, groups: int, share: float = 1.0) -> Interval:
    """For answers that are right or wrong. Where so many groups all agree, as many as 3 in that number may yet not.

    `share` is the part of the score that rests on those groups.
    """
    least = share * (1 - (1 - LEVEL) ** (1 / groups))
    return found if found.of_cases is None else found._replace(of_cases=max(found.of_cases, least))
