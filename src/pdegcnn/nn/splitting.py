"""Operator splitting, which solves a sum of terms by applying each in turn."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.geometry.spaces import traits
from pdegcnn.nn.pde import Convection, Dilation, Erosion
from pdegcnn.ops import dispatch, tables

Table = Tensor | tables.Shift | tables.Sorted
Tabulated = Mapping[Hashable, Table]

# The terms that have a table, and their stages in dispatch.evolve.
STAGES: dict[type, str] = {Convection: "shift", Dilation: "dilation", Erosion: "erosion"}

# Much larger tables would be split over threads, and the last bit of a power depends on where.
_CHANNELS_AT_ONCE = 256


class Splitting(nn.Module):
    """Evolves u up to `time` under the sum of `terms`, by applying each in turn for time / iterations.

    A term is any module with `forward(u, t)`. Neighbouring convection, dilation and erosion run as one kernel, so
    forward hooks on those terms are not called.
    """

    def __init__(self, *terms: nn.Module, time: float = 1.0, iterations: int = 1) -> None:
        super().__init__()
        if not 0 < time < math.inf:
            raise ValueError(f"time must be positive and finite, not {time}")
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a positive integer, not {iterations!r}")
        self.terms = nn.ModuleList(terms)
        self.time, self.iterations = time, iterations

    def forward(self, u: Tensor, *, _tabulated: Tabulated | None = None, _overwrite: bool = False) -> Tensor:
        t = self.time / self.iterations
        passes: list[Any] = []  # each a term, or the tables of several
        previous: Any = None
        for term in self.terms:
            if type(term) in STAGES:
                if not _fuse(previous, term):
                    passes.append({})
                table = _tabulated.get(_key(term, u, t)) if _tabulated else None
                passes[-1][STAGES[type(term)]] = _table(term, u, _parameter(term), t) if table is None else table
            else:
                passes.append(term)
            previous = term
        evolve = dispatch.evolve_in_place if _overwrite else dispatch.evolve
        for _ in range(self.iterations):
            for step in passes:
                u = evolve(u, **step) if isinstance(step, dict) else step(u, t)
        return u


def tabulate(splittings: Iterable[Splitting], u: Tensor) -> Tabulated:
    """The tables of many terms at once, for features with the orientations of u.

    A table is tiny, and its time goes into launching its many operators. So terms that differ only in their parameters
    are treated as one term with all their channels.
    """
    groups: dict[Hashable, list[tuple[Any, Tensor]]] = defaultdict(list)
    channels: dict[Hashable, int] = defaultdict(int)
    for splitting in splittings:
        t = splitting.time / splitting.iterations
        for term in splitting.terms:
            if type(term) in STAGES and (parameter := _parameter(term)).device == u.device:
                kind = (parameter.shape[1:], parameter.dtype, _settings(term))
                channels[t, kind] += len(parameter)
                groups[t, kind, (channels[t, kind] - 1) // _CHANNELS_AT_ONCE].append((term, parameter))

    found: dict[Hashable, Table] = {}
    for (t, *_), members in groups.items():  # type: ignore[misc]
        terms, parameters = zip(*members, strict=True)
        sizes = [len(parameter) for parameter in parameters]
        table = _table(terms[0], u.new_empty(0, sum(sizes), *u.shape[2:]), torch.cat(parameters), t)
        pieces = table.split(sizes) if isinstance(table, Tensor) else map(type(table), *(x.split(sizes) for x in table))
        found |= {_key(term, u, t): piece for term, piece in zip(terms, pieces, strict=True)}
    return found


def _key(term: Any, u: Tensor, t: float) -> Hashable:
    return term, t, u.dim(), traits(term.space).oriented and u.shape[2], u.dtype, u.device


def _parameter(term: Any) -> Tensor:
    return term.velocity if type(term) is Convection else term.weight


def _settings(term: Any) -> tuple[Any, ...]:
    if type(term) is Convection:
        return (term.space,)
    return term.space, term.kernel_size, term.max_angle, term.alpha, term.clamp_metric


def _table(term: Any, u: Tensor, parameter: Tensor, t: float) -> Table:
    if type(term) is Convection:
        return tables.shift(u, parameter, t, term.space)
    metric = term._metric_of(parameter)
    return tables.sort(tables.costs(u, metric, term.kernel_size, term.alpha, t, term.space, term.max_angle))


def _fuse(first: nn.Module | None, second: nn.Module) -> bool:
    if type(first) is Convection:
        return type(second) is not Convection
    return type(first) is Dilation and type(second) is Erosion and _settings(first)[:3] == _settings(second)[:3]
