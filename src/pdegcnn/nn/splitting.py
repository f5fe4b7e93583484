"""Operator splitting, which solves a sum of terms by applying each in turn."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from pdegcnn.geometry.spaces import traits
from pdegcnn.nn.term import FUSED, Table, TabledTerm
from pdegcnn.ops import dispatch

Tabulated = Mapping[Hashable, Table]
Pass = dict[str, Any] | Callable[[Tensor], Tensor]  # the tables of one dispatch.evolve, or any other term

# Much larger tables would be split over threads, and the last bit of a power depends on where.
_CHANNELS_AT_ONCE = 256


class Splitting(nn.Module):
    """Evolves u up to `time` under the sum of `terms`, by applying each in turn for time / iterations.

    A term is any module with `forward(u, t)`. A convection, a dilation or `MaxPlus`, and an erosion or `MinPlus` that
    follow each other run as one kernel, so forward hooks on those terms are not called.
    """

    def __init__(self, *terms: nn.Module, time: float = 1.0, iterations: int = 1) -> None:
        super().__init__()
        if not 0 < time < math.inf:
            raise ValueError(f"time must be positive and finite, not {time}")
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a positive integer, not {iterations!r}")
        self.terms = nn.ModuleList(terms)
        self.time, self.iterations = time, iterations

    def forward(self, u: Tensor, *, _tabulated: Tabulated | None = None) -> Tensor:
        return solve(u, self.passes(u, _tabulated))

    def passes(self, u: Tensor, tabulated: Tabulated | None = None) -> list[Pass]:
        """Returns the passes that solve the PDE for features like u, in order. Terms that fuse share one pass."""
        t = self.time / self.iterations
        passes: list[Any] = []
        for term in self.terms:
            if not is_tabled(term):
                passes.append(_call(term, t))
                continue
            table = tabulated.get(_key(term, u, t)) if tabulated else None
            table = term.table(u, t, term.tensors()) if table is None else table
            if term.stage not in FUSED:
                passes.append(_call(term, t, _table=table))
            elif passes and _can_join(passes[-1], term.stage, table):
                passes[-1][term.stage] = table
            else:
                passes.append({term.stage: table})
        return passes * self.iterations


def solve(u: Tensor, passes: Iterable[Pass]) -> Tensor:
    """Applies the passes of a `Splitting` to u."""
    for step in passes:
        u = dispatch.evolve(u, **step) if isinstance(step, dict) else step(u)
    return u


def is_tabled(term: nn.Module) -> TypeGuard[TabledTerm]:
    """Returns whether the term only applies its table. A subclass that overrides `forward` may do anything."""
    return type(term).forward is TabledTerm.forward


def tabulate(splittings: Iterable[Splitting], u: Tensor) -> Tabulated:
    """Computes the tables of many PDEs' terms at once, for features with the orientations of u.

    A table is tiny, and its time goes into launching its many operators. So terms that differ only in their parameters
    are treated as one term with all their channels.
    """
    groups: dict[Hashable, list[tuple[TabledTerm, dict[str, Tensor], int]]] = defaultdict(list)
    channels: dict[Hashable, int] = defaultdict(int)
    for splitting in splittings:
        t = splitting.time / splitting.iterations
        for term in filter(is_tabled, splitting.terms):
            tensors = term.tensors()
            first = next(iter(tensors.values()))
            if first.device == u.device and u.dim() == 2 + len(traits(term.space).layout):
                layouts = tuple((name, tensor.shape[1:], tensor.dtype) for name, tensor in tensors.items())
                kind, count = (type(term).table, term.settings(), layouts), first.shape[0]
                channels[t, kind] += count
                batch = (channels[t, kind] - 1) // _CHANNELS_AT_ONCE
                groups[t, kind, batch].append((term, tensors, count))

    found: dict[Hashable, Table] = {}
    for (t, *_), members in groups.items():  # type: ignore[misc]
        terms, each, sizes = zip(*members, strict=True)
        joined = {name: torch.cat([tensors[name] for tensors in each]) for name in each[0]}
        table = terms[0].table(u.new_empty(0, sum(sizes), *u.shape[2:]), t, joined)
        found |= {_key(term, u, t): piece for term, piece in zip(terms, _split(table, sizes), strict=True)}
    return found


def _split(table: Table, sizes: Sequence[int]) -> Sequence[Table]:
    """Splits a table along its channels. A named tuple of tensors gives one such tuple for each size."""
    if isinstance(table, Tensor):
        return table.split(list(sizes))
    split_fields = [field.split(list(sizes)) for field in table]
    return [type(table)(*fields) for fields in zip(*split_fields, strict=True)]


def _key(term: TabledTerm, u: Tensor, t: float) -> Hashable:
    """Returns the key under which `tabulate` stores a term's table for features like u."""
    orientations = u.shape[2] if traits(term.space).oriented else None
    return term, t, u.dim(), orientations, u.dtype, u.device


def _call(term: nn.Module, t: float, **keywords: Table) -> Pass:
    return lambda u: term(u, t, **keywords)


def _can_join(earlier: Pass, stage: str, table: Table) -> bool:
    """Returns whether a stage fuses with the pass before it. The kernel has a fixed order of stages and one stencil."""
    if not isinstance(earlier, dict) or any(other in earlier for other in FUSED[FUSED.index(stage) :]):
        return False
    return "dilation" not in earlier or _shape(earlier["dilation"]) == _shape(table)


def _shape(costs: Table) -> torch.Size:
    return (costs if isinstance(costs, Tensor) else costs[0]).shape
