"""Warns of what may spoil a run on a dataset that can be read without a problem."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pdegcnn.datasets.cases import group_by, path_from
from pdegcnn.datasets.files.tiff import georeference
from pdegcnn.datasets.labels.mask_statistics import Area
from pdegcnn.datasets.layouts.splits import words
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.survey.survey import Survey

_IMBALANCE = 3  # times as many images in the largest class as in the smallest
_SIDES = ("left", "right", "l", "r", "lh", "rh", "lt", "rt")
_SAMPLED = 9


def dataset_warnings(survey: Survey) -> Iterator[str]:
    """Yields the notes on a dataset that has been read and split without a problem."""
    yield from _absent_classes(survey)
    if survey.masks:
        yield from (*_mirrored_classes(survey), *_fov_like_label(survey), *_georeferences(survey))
    else:
        yield from (*_class_imbalance(survey), *_similar_class_names(survey.classes))


def _absent_classes(survey: Survey) -> Iterator[str]:
    """Warns of each split that lacks a class, which it then cannot train on or score."""
    layout, shown = survey.layout, survey.classes_shown
    if survey.masks:
        names = survey.classes[1:]
    elif shown:
        names = sorted({name for names in shown.values() for name in names})
    else:
        names, shown = survey.classes, {case: [case.category or ""] for case in survey.files}
    totals = Counter(name for names in shown.values() for name in names)
    for split, cases in layout.splits.items():
        present = {name for case in cases for name in shown[case]}
        absent = [f"{name} (in {count(totals[name], 'image')} in all)" for name in names if name not in present]
        if absent and split != "train":
            remedy = " It is too rare for each split to get its share." if split in layout.drawn else ""
            classes = list_in_words(absent)
            yield f"{WARNING}no {split} image shows the class {classes}, so that split cannot score it.{remedy}"
        elif absent and survey.classes_shown:  # a missing category is reported with its folder
            yield f"{WARNING}no training image shows the class {list_in_words(absent)}."


def _fov_like_label(survey: Survey) -> Iterator[str]:
    """Warns if a field of view looks like a label. A real one holds the foreground, and far more."""
    case = next((case for case in survey.files if case.fov and len(survey.pixels_of(case)) > 1), None)
    if case and case.fov:
        _, label, fov = survey.sample(case)
        foreground = label > 0
        if fov is not None and (2 * foreground[fov].sum() < foreground.sum() or fov.sum() < 1.2 * foreground.sum()):
            name = path_from(survey.layout.root, case.fov)
            yield f"{WARNING}{name} is taken for a field of view, but looks like a label (data.fov, data.labels)."


def _georeferences(survey: Survey) -> Iterator[str]:
    """Says that georeferences are ignored, and warns of masks whose georeference is not their image's."""
    if georeference(next(iter(survey.files)).image):
        labelled = [(case.image, case.label) for case in survey.files if case.label]
        tags = ((label, georeference(image), georeference(label)) for image, label in labelled)
        apart = [label.name for label, ours, its in tags if its and [t[3] for t in its[:2]] != [t[3] for t in ours[:2]]]
        doubt = f"{WARNING}the georeference of {list_in_words(apart)} is not that of its image. " if apart else ""
        yield f"{doubt}Training ignores georeferences, and lays masks over images pixel by pixel. `predict` keeps them."


def _mirrored_classes(survey: Survey) -> Iterator[str]:
    """Warns of classes that are mirror images, by their names or, in volumes, by their positions."""
    assert survey.masks is not None
    names, table = survey.classes, survey.masks.labels.table
    sides = group_by(names, lambda name: tuple("side" if word in _SIDES else word for word in words(name)))
    pairs = {tuple(found) for key, found in sides.items() if "side" in key and len(found) == 2}
    votes, masks = Counter[tuple[int, ...]](), list(survey.masks.counts.values())[:_SAMPLED]
    for mask in masks if survey.reader.dimensions == 3 else ():
        areas = {table[code]: area for code, area in mask.areas.items() if area.box and table.get(code, 0) > 0}
        votes.update(pair for pair in combinations(sorted(areas), 2) if _are_mirrors(*map(areas.__getitem__, pair)))
    pairs |= {(names[a], names[b]) for (a, b), number in votes.items() if 2 * number > len(masks)}
    if pairs:
        blind = "A network on M₃" if survey.reader.dimensions == 3 else "An equivariant network, or any with flips,"
        yield (
            f"{WARNING}these classes are mirror images: {list_in_words(' / '.join(pair) for pair in sorted(pairs))}. "
            f"{blind} may not tell left from right. data.label_values joins values with +, as in [0,1+2]."
        )


def _are_mirrors(one: Area, other: Area) -> bool:
    """Returns whether two areas mirror each other along the last axis, which runs from right to left."""
    mirrored = (*other.box[:-1], tuple(1 - end for end in reversed(other.box[-1])))
    apart = min(one.box[-1][1], other.box[-1][1]) - max(one.box[-1][0], other.box[-1][0]) < 0.05
    return apart and 2 / 3 < one.pixels / other.pixels < 3 / 2 and np.abs(np.subtract(one.box, mirrored)).max() < 0.1


def _class_imbalance(survey: Survey) -> Iterator[str]:
    """Notes a class imbalance."""
    counts = Counter(case.category for case in survey.layout.splits["train"]).most_common()
    (largest, most), (smallest, fewest) = counts[0], counts[-1]
    if most >= _IMBALANCE * fewest:
        yield (
            f"The classes are uneven, from {fewest:,} training images of {smallest} to {most:,} of {largest}. Judge by "
            "balanced_accuracy and auc. loss=balanced weighs the classes equally."
        )


def _similar_class_names(names: list[str]) -> Iterator[str]:
    """Warns of class names that differ only in case or in trailing spaces."""
    spellings = defaultdict(list)
    for name in names:
        spellings[unicodedata.normalize("NFKC", name).casefold().strip(" .")].append(repr(name))
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        yield f"{WARNING}these are taken for different classes: {'; '.join(alike)}. If not, spell them alike."
