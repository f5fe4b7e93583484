"""Draws the splits and folds that a dataset does not bring. They are seeded by data.seed, and keep groups whole."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from pdegcnn.datasets.cases import Case, Layout, group_by
from pdegcnn.datasets.notes import WARNING, count
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.splitting.balance import Group, balance_classes
from pdegcnn.errors import InputError

T = TypeVar("T")
Classes = Mapping[Case, Collection[str]]  # the classes that each case shows, if it can show several
_FALLBACK_VALIDATION = 0.2
_NO_FOLD = -1  # of a case that is trained on in every fold
_UNGROUP = "data.groups=none lets a split divide groups."


def hold_out(
    groups: Sequence[Sequence[T]], key: str, fraction: float, seed: int, fixed: Collection[int] = ()
) -> tuple[list[T], list[T]]:
    """Returns the items that are kept and those that are held out, as near to `fraction` as whole groups allow.

    `key` is the split's name, and `fixed` has the indices of groups that are never held out.
    """
    sizes = list(map(len, groups))
    shuffled = np.random.default_rng([seed, len(key)]).permutation(len(groups)).tolist()
    candidates = [index for index in shuffled if index not in fixed] if fraction else []
    held, missing = set(), max(1, round(fraction * sum(sizes)))
    for index in candidates:
        if sizes[index] < 2 * missing:
            held.add(index)
            missing -= sizes[index]
    if candidates and not held:
        held.add(min(candidates, key=sizes.__getitem__))
    if len(held) == len(groups):
        message = f"data.{key}={fraction} leaves none of the {sum(sizes)} images for training."
        if len(groups) < sum(sizes):
            message += f" They are {count(len(groups), 'group')}, and {_UNGROUP}"
        raise InputError(message)
    kept = [item for index, group in enumerate(groups) if index not in held for item in group]
    return kept, [item for index in sorted(held) for item in groups[index]]


def subsample(items: Sequence[T], spec: DataSpec, category: Callable[[T], Hashable] = lambda _: None) -> list[T]:
    """Returns data.train_images items of each category. A larger number keeps the items of a smaller one."""
    wanted = spec.train_images
    if wanted is None:
        return list(items)
    order = np.random.default_rng([spec.seed, 0]).permutation(len(items))
    members = group_by(order, lambda index: category(items[index]))
    for name, indices in members.items():
        if len(indices) < wanted:
            of_class = "" if name is None else f" of class {name}"
            raise InputError(f"data.train_images={wanted}, but training has only {len(indices)}{of_class}.")
    return [items[index] for index in sorted(index for indices in members.values() for index in indices[:wanted])]


def drop_unlabelled(layout: Layout) -> bool:
    """Removes a test split that has no labels, and returns whether there was one."""
    if "test" not in layout.splits or layout.is_usable(layout.splits["test"][0]):
        return False
    del layout.splits["test"]
    return True


def draw_splits(layout: Layout, spec: DataSpec, classes: Classes, pretrained_on: set[Case]) -> None:
    """Adds the missing splits, or the fold data.fold, to the layout.

    `pretrained_on` has the cases that the initial weights have seen. They and their groups are never drawn.
    """
    if spec.fold >= (spec.folds or 1):
        limit = f"data.folds={spec.folds} has 0 to {spec.folds - 1}" if spec.folds else "data.folds is not set"
        raise InputError(f"data.fold is {spec.fold}, but {limit}.")
    fractions, given = _fractions(layout, spec), dict(layout.splits)

    def draw(fixed: set[Case]) -> None:
        if spec.folds:
            _take_fold(layout, spec, classes, fixed)
            return
        layout.folds = {}
        for split, fraction in _affordable(fractions, layout, fixed).items():
            _draw_split(layout, split, fraction, spec.seed, classes, fixed)

    # The usual draw comes first, so that fine-tuning on the source's own dataset gets the source's split.
    draw(set())
    if any(case in pretrained_on for split in layout.drawn for case in layout.splits[split]):
        layout.splits, layout.folds = given, {}
        draw({case for group in _groups(layout, layout.cases) if pretrained_on.intersection(group) for case in group})
        layout.notes.append(
            f"The initial weights were trained on {len(pretrained_on):,} of these images, so those and their groups "
            "stay in training."
        )
        if empty := sorted(split for split in layout.drawn if not layout.splits[split]):
            layout.notes.append(f"{WARNING}that leaves no images for {' or '.join(empty)}.")
    layout.splits = {split: cases for split, cases in layout.splits.items() if cases}


def _fractions(layout: Layout, spec: DataSpec) -> dict[str, float]:
    """Returns the share of the remaining training images that each missing split takes, in the order of drawing."""
    splits, fractions = layout.splits, {"test": spec.test, "validation": spec.validation}
    if drop_unlabelled(layout):
        # With data.test=0 nothing is to be held out for scoring, as when other data is evaluated.
        fallback = _FALLBACK_VALIDATION if spec.test or spec.kind == "drive" else 0
        fractions = {"validation": spec.validation or fallback}
        validated = fractions["validation"] or "validation" in splits or spec.folds
        outcome = "the scores are on the validation split" if validated else "they are left out"
        layout.notes.append(f"The test images have no labels, so {outcome}.")
    elif layout.complete and "validation" in splits and "test" not in splits and spec.test == DataSpec.test:
        del fractions["test"]
        if not spec.folds:
            layout.notes.append(
                "The dataset's own split has no test images, so the scores are on its validation images."
            )
    return {split: share for split, share in fractions.items() if share and split not in splits and "train" in splits}


def _affordable(fractions: dict[str, float], layout: Layout, fixed: set[Case]) -> dict[str, float]:
    """Shrinks the fractions in proportion if too few cases are free to be held out."""
    if not fixed:
        return fractions
    free = np.mean([case not in fixed for case in layout.splits["train"]])
    scale = min(1.0, float(free) / sum(fractions.values()))
    return {split: fraction * scale for split, fraction in fractions.items()}


def _groups(layout: Layout, cases: list[Case]) -> list[Group]:
    return list(group_by(cases, lambda case: layout.groups.get(case, case)).values())


def _draw_split(layout: Layout, split: str, fraction: float, seed: int, classes: Classes, fixed: set[Case]) -> None:
    """Moves a share of each category out of training, which keeps a category's only group."""
    cases = layout.splits["train"]
    totals = Counter(case.category for case in cases)
    # A group of several categories counts for its rarest.
    strata = group_by(_groups(layout, cases), lambda group: min((c.category for c in group), key=totals.__getitem__))
    kept, held = list[Case](), list[Case]()
    for groups in strata.values():
        share = fraction if len(groups) > 1 or len(strata) == 1 else 0
        stay, leave = hold_out(groups, split, share, seed, {i for i, group in enumerate(groups) if group[0] in fixed})
        kept += stay
        held += leave
    if not held and not fixed and len(cases) > len(strata):
        raise InputError(f"data.{split}={fraction} finds nothing to hold out, as each class is one group. {_UNGROUP}")
    if classes and held:
        sides = [_groups(layout, kept), _groups(layout, held)]
        sides = balance_classes(sides, classes, [100, 10], lambda group: group[0] in fixed)
        kept, held = ([case for group in side for case in group] for side in sides)
    layout.splits["train"], layout.splits[split] = kept, held
    layout.drawn.add(split)


def _take_fold(layout: Layout, spec: DataSpec, classes: Classes, fixed: set[Case]) -> None:
    """Makes one fold the validation split. The dataset's own folds count if there are as many, with whole groups."""
    assert spec.folds is not None
    cases = sorted([*layout.splits.get("train", ()), *layout.splits.get("validation", ())], key=lambda case: case.image)
    groups = [group for group in _groups(layout, cases) if group[0] not in fixed]
    if len(groups) < spec.folds:
        if fixed:
            found = f"{count(len(groups), 'group')} that the initial weights were not trained on."
        elif len(groups) < len(cases):
            found = f"{count(len(groups), 'group')}. {_UNGROUP}"
        else:
            found = f"{len(cases)} images."
        raise InputError(f"data.folds is {spec.folds}, but outside any test split the dataset has only {found}")
    given = {frozenset(layout.folds.get(case) for case in group) for group in groups}
    if given == {frozenset([number]) for number in range(spec.folds)}:
        layout.notes.append("The dataset's own folds are used.")
        layout.folds = {case: layout.folds[case] for case in cases}
    else:
        if layout.folds:
            layout.notes.append(
                f"The dataset's own folds are ignored: they are not {spec.folds} folds of all cases that keep each "
                "group whole."
            )
        folds = _deal_folds(groups, spec.folds, spec.seed)
        if classes:
            folds = balance_classes(folds, classes, [10 for _ in folds], lambda _: False)
        layout.folds = dict.fromkeys(cases, _NO_FOLD)
        layout.folds |= {case: number for number, fold in enumerate(folds) for group in fold for case in group}
        layout.drawn.add("validation")
    layout.splits["train"] = [case for case in cases if layout.folds[case] != spec.fold]
    layout.splits["validation"] = [case for case in cases if layout.folds[case] == spec.fold]


def _deal_folds(groups: list[Group], number: int, seed: int) -> list[list[Group]]:
    """Gives each group, the largest first, to the fold with the fewest cases of its categories, and then of all."""
    totals = Counter(case.category for group in groups for case in group)
    filled = {category: np.zeros(number) for category in totals}
    shuffled = [groups[index] for index in np.random.default_rng([seed, 1]).permutation(len(groups))]
    sizes = np.zeros(number)
    folds: list[list[Group]] = [[] for _ in range(number)]
    for group in sorted(shuffled, key=lambda group: (-len(group), group[0].category or "")):
        crowding = np.sum([filled[case.category] / totals[case.category] ** 2 for case in group], 0)
        fold = int(np.lexsort((sizes, crowding))[0])
        folds[fold].append(group)
        sizes[fold] += len(group)
        for case in group:
            filled[case.category][fold] += 1
    return folds
