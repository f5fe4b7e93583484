"""The splits that a set does not bring, drawn from its training images."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from pdegcnn.errors import InputError
from pdegcnn.sets.layouts.entries import Entry, Layout
from pdegcnn.sets.spec import DataSpec

T = TypeVar("T")
_FALLBACK_VALIDATION = 0.2


def hold_out(items: Sequence[T], key: str, fraction: float, seed: int) -> tuple[list[T], list[T]]:
    """(the rest, the share held out). It depends on data.seed alone, so runs with different seeds share it."""
    count = max(1, round(fraction * len(items))) if fraction else 0
    if count >= len(items):
        raise InputError(f"data.{key}={fraction} leaves none of the {len(items)} images for training.")
    held = set(np.random.default_rng([seed, len(key)]).permutation(len(items))[:count].tolist())
    return [x for i, x in enumerate(items) if i not in held], [x for i, x in enumerate(items) if i in held]


def take_few(items: Sequence[T], spec: DataSpec, category: Callable[[T], Hashable] = lambda _: None) -> list[T]:
    """data.train_images of each category. A larger number keeps the images of a smaller one."""
    if (count := spec.train_images) is None:
        return list(items)
    members = defaultdict(list)
    for place in np.random.default_rng([spec.seed, 0]).permutation(len(items)):
        members[category(items[place])].append(place)
    for name, places in members.items():
        if len(places) < count:
            of = "" if name is None else f" of class {name}"
            raise InputError(f"data.train_images={count}, but training has only {len(places)}{of}.")
    return [items[place] for place in sorted(place for places in members.values() for place in places[:count])]


def drop_unlabelled(layout: Layout) -> bool:
    """Whether there were test images without labels."""
    if "test" not in layout.splits or layout.splits["test"][0].labelled:
        return False
    del layout.splits["test"]
    return True


def divide(layout: Layout, spec: DataSpec) -> None:
    """In classification each class gives its share."""
    splits, shares = layout.splits, {"test": spec.test, "validation": spec.validation}
    if drop_unlabelled(layout):
        # With data.test=0 nothing is to be held out for scoring, as when other data is evaluated.
        shares = {"validation": spec.validation or _FALLBACK_VALIDATION * bool(spec.test or spec.kind == "drive")}
        scored = (
            "the scores are on the validation split"
            if shares["validation"] or "validation" in splits
            else "they are left out"
        )
        layout.notes.append(f"The test images have no labels, so {scored}.")
    elif layout.complete and "validation" in splits and "test" not in splits and spec.test == DataSpec.test:
        del shares["test"]
        layout.notes.append("The set's own split has no test images, so the scores are on its validation images.")
    for split, fraction in shares.items():
        if split not in splits and "train" in splits and fraction:
            layout.drawn.add(split)
            classes: dict[str | None, list[Entry]] = defaultdict(list)
            for entry in splits["train"]:
                classes[entry.category].append(entry)
            # A class with one image keeps it for training.
            parts = [
                hold_out(entries, split, fraction if len(entries) > 1 or len(classes) == 1 else 0, spec.seed)
                for entries in classes.values()
            ]
            splits["train"], splits[split] = ([entry for part in parts for entry in part[i]] for i in range(2))
    if "train" in splits:
        splits["train"] = take_few(splits["train"], spec, lambda entry: entry.category)
    layout.splits = {split: entries for split, entries in splits.items() if entries}
