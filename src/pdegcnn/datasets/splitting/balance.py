"""Swaps groups between splits that were drawn at random, until each has its share of each class."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from pdegcnn.datasets.cases import Case

Group = list[Case]
_TOLERANCE = 0.1  # a count that is this close to its share is left alone, and so is its share rounded up or down
_CANDIDATES = 48  # groups on each side among which the best swap is sought


def balance_classes(
    splits: list[list[Group]],
    classes: Mapping[Case, Collection[str]],
    absence_costs: list[float],
    is_fixed: Callable[[Group], bool],
) -> list[list[Group]]:
    """Returns the splits, each with as many groups as before. Splits that are balanced already are unchanged.

    Args:
        classes: the classes that each case shows. It may show several, or none.
        absence_costs: for each split, how bad it is to lack a class. A class that is too rare goes to the highest.
        is_fixed: whether a group must stay where it is.
    """
    groups = [group for split in splits for group in split]
    owners = np.repeat(np.arange(len(splits)), list(map(len, splits)))
    counts = _class_counts(groups, classes)
    held = np.array([counts[owners == split].sum(0) for split in range(len(splits))])
    shares = held[:, :1] / held[:, 0].sum() * counts.sum(0)  # [splits, 1 + classes]
    lowest = np.minimum(np.floor(shares + 1e-9), shares * (1 - _TOLERANCE))
    highest = np.maximum(np.ceil(shares - 1e-9), shares * (1 + _TOLERANCE))
    weights, movable = np.array(absence_costs), np.array([not is_fixed(group) for group in groups])

    def cost(split: np.ndarray | int, found: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """How far the counts `found` [..., 1 + classes] are from what the split should have."""
        excess = np.maximum(lowest[split] - found, found - highest[split]).clip(0) / np.maximum(shares[split], 1)
        return (excess + weights[split][..., None] * (found == 0))[..., columns].sum(-1)

    def swap_best_pair(split: int) -> bool:
        inside, outside = (np.flatnonzero(movable & side) for side in (owners == split, owners != split))
        if not (len(inside) and len(outside) and cost(split, held[split])):
            return False
        leaving = _best_distinct(inside, cost(split, held[split] - counts[inside], slice(1, None)), counts, owners)
        entering = _best_distinct(outside, cost(split, held[split] + counts[outside], slice(1, None)), counts, owners)
        moved, others = counts[entering] - counts[leaving][:, None], owners[entering]
        before = cost(split, held[split]) + cost(others, held[others])
        gains = before - cost(split, held[split] + moved) - cost(others, held[others] - moved)
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[row, column] < 1e-9:
            return False
        held[split] += moved[row, column]
        held[others[column]] -= moved[row, column]
        owners[leaving[row]], owners[entering[column]] = others[column], split
        return True

    while any(swap_best_pair(split) for split in range(len(splits))):  # each swap lowers the total cost, so this ends
        pass
    return [[groups[index] for index in np.flatnonzero(owners == split)] for split in range(len(splits))]


def _class_counts(groups: list[Group], classes: Mapping[Case, Collection[str]]) -> np.ndarray:
    """Returns [groups, 1 + classes]: the number of cases in each group, and then of those that show each class."""
    names = sorted({name for group in groups for case in group for name in classes[case]})
    columns = {name: column for column, name in enumerate(names, 1)}
    counts = np.zeros((len(groups), 1 + len(names)), np.int64)
    for row, group in zip(counts, groups, strict=True):
        for case in group:
            row[[0, *(columns[name] for name in classes[case])]] += 1
    return counts


def _best_distinct(indices: np.ndarray, costs: np.ndarray, counts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Returns the cheapest groups, with only one of those that have the same counts in the same split."""
    shuffled = np.random.default_rng(0).permutation(len(indices))  # so that ties do not favour the first names
    chosen: dict[tuple[int, bytes], int] = {}
    for index in indices[shuffled[np.argsort(costs[shuffled], kind="stable")]].tolist():
        chosen.setdefault((owners[index], counts[index].tobytes()), index)
        if len(chosen) == _CANDIDATES:
            break
    return np.array(list(chosen.values()))
