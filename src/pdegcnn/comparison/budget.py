"""How to spend a number of minutes: the training time of a run, the number of seeds, and whether to search."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pdegcnn.errors import InputError
from pdegcnn.reports.budget import Timing

_SEEDS = (3, 4, 5)
# In steps of the slowest network.
FEWEST_STEPS = 100  # for a comparison to mean anything
_STEPS_TO_SEARCH = 300  # for trials a quarter as long to mean anything
AMPLE_STEPS = 1000  # from here on, another seed is worth more than further steps


class Candidate(NamedTuple):
    """What one network's runs cost."""

    name: str
    timing: Timing
    overhead: float  # wall seconds of a final run that are not training
    trial_overhead: float
    folds: int
    trials: int
    trial_share: float  # of a final run's steps


class Allocation(NamedTuple):
    seconds: float  # of training, for each final run
    seeds: int
    search: bool


def wall_seconds(candidates: Sequence[Candidate], allocation: Allocation, slots: int | None) -> float:
    """Return how long the trials, and then the final runs, take with `slots` jobs at a time."""
    trials, finals = [], []
    for each in candidates:
        training = allocation.seconds * each.timing.slowdown
        finals.append(each.overhead + training)
        if allocation.search:
            trials += [each.trial_overhead + training * each.trial_share] * each.trials
    return _makespan(trials, slots) + _makespan(finals * allocation.seeds * candidates[0].folds, slots)


def allocate(
    candidates: Sequence[Candidate], minutes: float, spent: float, slots: int | None, seeds: int | None
) -> Allocation:
    """Return the allocation that fills the minutes, or refuse them as too few.

    `spent` is the seconds that go to neither trials nor runs. `seeds` is how many the user has named, if any.
    """
    slowest, name = max((candidate.timing.step, candidate.name) for candidate in candidates)

    def longest(count: int, search: bool) -> Allocation:
        low, high = 0.0, 60 * minutes
        for _ in range(30):
            middle = (low + high) / 2
            fits = spent + wall_seconds(candidates, Allocation(middle, count, search), slots) <= 60 * minutes
            low, high = (middle, high) if fits else (low, middle)
        return Allocation(round(low, 1), count, search)

    counts = (seeds,) if seeds else _SEEDS
    search = candidates[0].trials > 0 and longest(counts[0], True).seconds >= _STEPS_TO_SEARCH * slowest
    fewest, *more = (longest(count, search) for count in counts)
    if fewest.seconds < FEWEST_STEPS * slowest:
        needed = spent + wall_seconds(candidates, fewest._replace(seconds=FEWEST_STEPS * slowest), slots)
        raise InputError(
            f"--minutes {minutes:g} is too short to mean anything: {name} would train for "
            f"{int(fewest.seconds / slowest)} steps, and needs {FEWEST_STEPS}. "
            f"Give at least --minutes {math.ceil(1.1 * needed / 60)}."
        )
    # A further seed is taken if the runs stay long, or if it fills idle slots and so costs next to nothing.
    enough_seconds = min(AMPLE_STEPS * slowest, 0.9 * fewest.seconds)
    return next((each for each in reversed(more) if each.seconds >= enough_seconds), fewest)


def _makespan(durations: Iterable[float], slots: int | None) -> float:
    """Return when the last job ends, if each takes the first slot that is free."""
    if slots is None:
        return max(durations, default=0.0)
    ends = [0.0] * slots
    for duration in durations:
        heapq.heapreplace(ends, ends[0] + duration)
    return max(ends)
