"""How to spend a number of minutes: the training time of a run, the number of seeds, and whether to search."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pdegcnn.errors import InputError
from pdegcnn.reports.budget import Timing

_SEEDS = (3, 4, 5)
# Steps of the slowest network: to mean anything, for trials a quarter as long to do so, and to prefer another seed.
FEWEST_STEPS, _STEPS_TO_SEARCH, AMPLE_STEPS = 100, 300, 1000


class Candidate(NamedTuple):
    name: str
    timing: Timing
    overhead: float  # seconds of a final run that are not training
    trial_overhead: float
    folds: int
    tries: int
    trial_share: float  # of a final run's steps


class Allocation(NamedTuple):
    seconds: float  # of training, for each final run
    seeds: int
    search: bool


def wall_seconds(candidates: Sequence[Candidate], allocation: Allocation, slots: int | None) -> float:
    """The trials all end before the first final run begins."""
    trials = [e.trial_overhead + allocation.seconds * e.trial_share for e in candidates for _ in range(e.tries)]
    finals = [
        e.overhead + allocation.seconds for _ in range(allocation.seeds * candidates[0].folds) for e in candidates
    ]
    return _in_turn(trials * allocation.search, slots) + _in_turn(finals, slots)


def allocate(
    candidates: Sequence[Candidate], minutes: float, spent: float, slots: int | None, seeds: int | None
) -> Allocation:
    """`spent` is the seconds that go to neither trials nor runs. `seeds` is given if the user has named them."""
    slowest, name = max((candidate.timing.step, candidate.name) for candidate in candidates)

    def longest(count: int, search: bool) -> Allocation:
        low, high = 0.0, 60 * minutes
        for _ in range(30):
            middle = (low + high) / 2
            fits = spent + wall_seconds(candidates, Allocation(middle, count, search), slots) <= 60 * minutes
            low, high = (middle, high) if fits else (low, middle)
        return Allocation(round(low, 1), count, search)

    counts = (seeds,) if seeds else _SEEDS
    search = candidates[0].tries > 0 and longest(counts[0], True).seconds >= _STEPS_TO_SEARCH * slowest
    fewest, *more = (longest(count, search) for count in counts)
    if fewest.seconds < FEWEST_STEPS * slowest:
        needed = spent + wall_seconds(candidates, fewest._replace(seconds=FEWEST_STEPS * slowest), slots)
        raise InputError(
            f"--minutes {minutes:g} is too short to mean anything: {name} would train for "
            f"{int(fewest.seconds / slowest)} steps, and needs {FEWEST_STEPS}. "
            f"Give at least --minutes {math.ceil(1.1 * needed / 60)}."
        )
    return [fewest, *(each for each in more if each.seconds >= min(AMPLE_STEPS * slowest, 0.9 * fewest.seconds))][-1]


def _in_turn(durations: Iterable[float], slots: int | None) -> float:
    """When the last job ends, if each takes the first slot that is free."""
    if slots is None:
        return max(durations, default=0.0)
    ends = [0.0] * slots
    for duration in durations:
        heapq.heapreplace(ends, ends[0] + duration)
    return max(ends)
