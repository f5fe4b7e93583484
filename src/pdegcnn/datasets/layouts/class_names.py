"""Handles masks whose classes go by name: a file or a segment for each, or a list of names as LabelMe writes."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

from pdegcnn.datasets.cases import Layout
from pdegcnn.datasets.files.itk import segments_in
from pdegcnn.datasets.files.listing import normalize_name
from pdegcnn.datasets.files.text import decodings
from pdegcnn.datasets.labels.label_map import Labels
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

_FILES = ("label_names.txt", "class_names.txt", "classes.txt", "labels.txt")
_BACKGROUND = "_*(background|bg|unlabell?ed)_*"
_LEVELS = 3  # of folders above a mask


def read_segment_names(layout: Layout) -> None:
    """Gives each case whose mask is a segmentation of 3D Slicer's a part for each segment, under its name."""
    spellings: dict[str, str] = {}
    named = {}
    for case in layout.cases:
        segments = segments_in(case.label) if case.label and len(case.masks) == 1 and not case.parts else []
        if segments and case.label:
            names = dict.fromkeys(
                spellings.setdefault(normalize_name(segment.name), segment.name) for segment in segments
            )
            named[case] = replace(case, parts=tuple((name, case.label) for name in names))
    layout.splits = {split: [named.get(case, case) for case in cases] for split, cases in layout.splits.items()}
    layout.folds = {named.get(case, case): number for case, number in layout.folds.items()}
    for heading, cells in layout.columns.items():
        layout.columns[heading] = {named.get(case, case): cell for case, cell in cells.items()}


def read_class_lists(layout: Layout) -> None:
    """Finds the list of class names beside or above each mask.

    A list counts only if it starts with the background, since only then is it clear which value each name has.
    """

    @cache
    def class_list(folder: Path) -> list[str]:
        for path in filter(Path.is_file, (folder / name for name in _FILES)):
            lines = map(str.strip, next(iter(decodings(path).values()), "").splitlines())
            names = [line for line in lines if line not in ("", "__ignore__")]
            if names and re.fullmatch(_BACKGROUND, names[0], re.I) and len(set(names)) == len(names):
                layout.consulted.add(path)
                return ["background", *names[1:]]
        return []

    for mask in (case.label for case in layout.cases if case.label and not case.parts):
        folders = [mask.parent, *(folder for folder in mask.parents[1:_LEVELS] if folder not in layout.root.parents)]
        if names := next(filter(None, map(class_list, folders)), None):
            layout.class_lists[mask] = names


def assign_class_ids(
    layout: Layout, spec: DataSpec, known: Labels | None
) -> tuple[dict[str, int], dict[Path, list[str]]]:
    """Returns a code for each class name, and the lists by which masks must be renumbered to those codes.

    Both are empty if the masks' own values can be used. Stored weights (`known`) keep their numbering.
    """
    lists = sorted(set(map(tuple, layout.class_lists.values())), key=lambda names: (-len(names), names))
    keyed = spec.label_values is not None or spec.class_names is not None
    trained = known.names if known and not keyed else []
    reordered = len(lists) == 1 and {*lists[0]} <= {*trained} and [*lists[0]] != trained
    class_lists = layout.class_lists if len(lists) > 1 or reordered else {}
    bare = [str(case.label) for case in layout.cases if case.label and case.label not in class_lists]
    if class_lists and bare:
        raise InputError(
            f"Each mask numbers its classes by a list of names beside it, but {list_in_words(bare)} has none."
        )
    parts = sorted({name for case in layout.cases for name, _ in case.parts} - {"background"})
    names = list(dict.fromkeys(["background", *parts, *(name for names in lists for name in names if class_lists)]))
    if len(names) == 1:
        return {}, {}
    layout.keys, layout.regions = {"label_values": list(range(len(names))), "class_names": names}, {}
    source = "a mask file or a segment for each" if parts else "the list beside each mask"
    layout.notes.append(
        f"The classes go by name, from {source}: "
        f"{list_in_words((f'{name} is {code}' for code, name in enumerate(names) if code), 8)}."
    )
    if known and not keyed:
        stored = {name: codes[0] for name, codes in zip(known.names, known.classes, strict=True) if codes}
        unknown = [name for name in names if name not in stored]
        if not unknown:
            return {name: stored[name] for name in names}, class_lists
        if len(known.names) > 2 and not all(name.isdigit() for name in known.names[1:]):
            raise InputError(
                f"The weights know {list_in_words(known.names, 8)}, but not {list_in_words(unknown)} "
                "(data.label_values)."
            )
    return {name: code for code, name in enumerate(names)}, class_lists


def name_classes(labels: Labels, layout: Layout) -> None:
    """Names the classes by the one list that all masks share, if it covers their values or palette indices."""
    lists = set(map(tuple, layout.class_lists.values()))
    if len(lists) != 1:
        return
    names = lists.pop()
    values = [labels.indices.get(codes[0], codes[0]) for codes in labels.classes if len(codes) == 1]
    if len(names) == len(labels.classes) == 2:
        values = [0, 1]
    if len(values) == len(labels.classes) and all(0 <= value < len(names) for value in values):
        labels.names = [names[value] for value in values]
        layout.notes.append(f"The classes are named by the list beside the masks: {list_in_words(labels.names, 8)}.")
    else:
        layout.notes.append(
            f"The names beside the masks ({list_in_words(names)}) do not fit their values, and are ignored."
        )
