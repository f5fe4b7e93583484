"""The splits and folds that a set does not bring. They depend on data.seed alone, and never divide a group."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from pdegcnn.datasets.cases import Case, Layout, group_by
from pdegcnn.datasets.notes import count
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

T = TypeVar("T")
_FALLBACK_VALIDATION = 0.2
_UNGROUP = "data.groups=none lets a split divide groups."


def hold_out(groups: Sequence[Sequence[T]], key: str, fraction: float, seed: int) -> tuple[list[T], list[T]]:
    """(the rest, the share held out), as near to `fraction` of the items as whole groups allow."""
    sizes, held = list(map(len, groups)), set()
    lacking = max(1, round(fraction * sum(sizes))) if fraction else 0
    order = np.random.default_rng([seed, len(key)]).permutation(len(groups)).tolist()
    for place in order:
        if sizes[place] < 2 * lacking:
            held.add(place)
            lacking -= sizes[place]
    held = held or ({min(order, key=sizes.__getitem__)} if fraction else set())
    if len(held) == len(groups):
        grouped = f" They are {count(len(groups), 'group')}, and {_UNGROUP}" * (len(groups) < sum(sizes))
        raise InputError(f"data.{key}={fraction} leaves none of the {sum(sizes)} images for training.{grouped}")
    rest = [item for place, group in enumerate(groups) if place not in held for item in group]
    return rest, [item for place in sorted(held) for item in groups[place]]


def take_few(items: Sequence[T], spec: DataSpec, category: Callable[[T], Hashable] = lambda _: None) -> list[T]:
    """data.train_images of each category. A larger number keeps the images of a smaller one."""
    if (wanted := spec.train_images) is None:
        return list(items)
    order = np.random.default_rng([spec.seed, 0]).permutation(len(items))
    members = group_by(order, lambda place: category(items[place]))
    for name, places in members.items():
        if len(places) < wanted:
            of = "" if name is None else f" of class {name}"
            raise InputError(f"data.train_images={wanted}, but training has only {len(places)}{of}.")
    return [items[place] for place in sorted(place for places in members.values() for place in places[:wanted])]


def drop_unlabelled(layout: Layout) -> bool:
    """Whether there were test images without labels."""
    if "test" not in layout.splits or layout.is_usable(layout.splits["test"][0]):
        return False
    del layout.splits["test"]
    return True


def divide(layout: Layout, spec: DataSpec) -> None:
    if spec.fold >= (spec.folds or 1):
        limit = f"data.folds={spec.folds} has 0 to {spec.folds - 1}" if spec.folds else "data.folds is not set"
        raise InputError(f"data.fold is {spec.fold}, but {limit}.")
    splits, shares = layout.splits, {"test": spec.test, "validation": spec.validation}
    if drop_unlabelled(layout):
        # With data.test=0 nothing is to be held out for scoring, as when other data is evaluated.
        shares = {"validation": spec.validation or _FALLBACK_VALIDATION * bool(spec.test or spec.kind == "drive")}
        validated = shares["validation"] or "validation" in splits or spec.folds
        scored = "the scores are on the validation split" if validated else "they are left out"
        layout.notes.append(f"The test images have no labels, so {scored}.")
    elif layout.complete and "validation" in splits and "test" not in splits and spec.test == DataSpec.test:
        del shares["test"]
        if not spec.folds:
            layout.notes.append("The set's own split has no test images, so the scores are on its validation images.")
    if spec.folds:
        _take_fold(layout, spec.folds, spec.fold, spec.seed)
    else:
        layout.folds = {}
        for split, fraction in shares.items():
            if split not in splits and "train" in splits and fraction:
                _draw(layout, split, fraction, spec.seed)
    layout.splits = {split: cases for split, cases in splits.items() if cases}


def _groups(layout: Layout, cases: list[Case]) -> list[list[Case]]:
    return list(group_by(cases, lambda case: layout.groups.get(case, case)).values())


def _draw(layout: Layout, split: str, fraction: float, seed: int) -> None:
    """Each class gives its share, but keeps its only group for training. A group counts for its rarest class."""
    cases = layout.splits["train"]
    totals = Counter(case.category for case in cases)
    strata = group_by(_groups(layout, cases), lambda group: min((c.category for c in group), key=totals.__getitem__))
    parts = [hold_out(some, split, fraction * (len(some) > 1 or len(strata) == 1), seed) for some in strata.values()]
    layout.splits["train"], layout.splits[split] = ([case for part in parts for case in part[i]] for i in range(2))
    layout.drawn.add(split)
    if not layout.splits[split] and len(cases) > len(strata):
        raise InputError(f"data.{split}={fraction} finds nothing to hold out, as each class is one group. {_UNGROUP}")


def _take_fold(layout: Layout, folds: int, fold: int, seed: int) -> None:
    """The set's own folds count if there are that many, and they keep its groups whole."""
    cases = sorted([*layout.splits.get("train", ()), *layout.splits.get("validation", ())], key=lambda case: case.image)
    groups = _groups(layout, cases)
    if len(groups) < folds:
        held = f"{count(len(groups), 'group')}. {_UNGROUP}" if len(groups) < len(cases) else f"{len(cases)} images."
        raise InputError(f"data.folds is {folds}, but outside any test split the set has only {held}")
    own = {frozenset(layout.folds.get(case) for case in group) for group in groups}
    fitting = own == {frozenset([number]) for number in range(folds)}
    if layout.folds:
        unfit = f"ignored: they are not {folds} folds of all cases that keep each group whole"
        layout.notes.append(f"The set's own folds are {'used' if fitting else unfit}.")
    layout.folds = {case: layout.folds[case] for case in cases} if fitting else _deal(groups, folds, seed)
    layout.splits["train"] = [case for case in cases if layout.folds[case] != fold]
    layout.splits["validation"] = [case for case in cases if layout.folds[case] == fold]
    layout.drawn |= set() if fitting else {"validation"}


def _deal(groups: list[list[Case]], folds: int, seed: int) -> dict[Case, int]:
    """The largest group first, each goes to the fold that has least of its classes, and then least of all."""
    totals = Counter(case.category for group in groups for case in group)
    filled = {category: np.zeros(folds) for category in totals}
    shuffled = [groups[place] for place in np.random.default_rng([seed, 1]).permutation(len(groups))]
    sizes, dealt = np.zeros(folds), dict[Case, int]()
    for group in sorted(shuffled, key=lambda group: (-len(group), group[0].category or "")):
        crowding = np.sum([filled[case.category] / totals[case.category] ** 2 for case in group], 0)
        fold = int(np.lexsort((sizes, crowding))[0])
        for case in group:
            dealt[case] = fold
            filled[case.category][fold] += 1
            sizes[fold] += 1
    return dealt
