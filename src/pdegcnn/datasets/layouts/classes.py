"""Finds the images of a classification dataset that has one folder for each class."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

from pdegcnn.datasets.cases import Case, Layout, group_by
from pdegcnn.datasets.files.finding import are_usual, list_images, nothing_in
from pdegcnn.datasets.files.listing import normalize_name, shared_start, stem
from pdegcnn.datasets.layouts.content import count_values, look_like_masks
from pdegcnn.datasets.layouts.lists import apply_lists, find_lists
from pdegcnn.datasets.layouts.roles import PATIENT, role_named
from pdegcnn.datasets.layouts.splits import IGNORE, SplitNames, is_plain
from pdegcnn.datasets.notes import WARNING, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError

FolderPath = tuple[str, ...]  # the parts of its path
Assignments = dict[FolderPath, tuple[str | None, str | None]]  # folder → (split, class)
# Folders such as grade0, grade1 and grade2 are numbered, and yet are classes.
_GRADED = r"^[#\W_]*$|class|cat|cls|grade|stage|level|type|label|score|digit|group|age|rating"
_NO_CLASS = "unlabell?ed|predict|predictions?|inference"


def find_classes(root: Path, spec: DataSpec, names: SplitNames) -> Layout:
    """Reads [split/]class/file or class/split/file. Leading folders that all files share are skipped."""
    home = root / (spec.images or "")
    paths = list_images(home, spec.dimensions)
    files = {path: path.relative_to(root).parts[:-1] for path in are_usual(paths, spec.dimensions) or paths}
    if not files:
        raise InputError(nothing_in(home, spec.dimensions))
    folders = set(files.values())
    shared = shared_start(folders)[: max(0, min(map(len, folders)) - 1)]
    start = next((depth for depth, name in enumerate(shared) if names(name) and is_plain(name)), len(shared))
    names.compare(folder for parts in folders for folder in parts)
    notes: list[str] = []
    assignments = _assign({parts[start:] for parts in folders}, names, notes)

    lists = [] if any(split for split, _ in assignments.values()) and not spec.lists else find_lists(root, spec, names)
    listed = apply_lists(lists, list(files), root, spec, names)
    layout = Layout(root, complete=bool(listed), notes=[*notes, listed.note] if listed else notes)
    layout.consulted.update(listed.files if listed else ())
    for path, parts in files.items():
        split, category = assignments[parts[start:]]
        split = listed.splits[path] if listed else split or "train"
        if split == IGNORE:
            continue
        if category is None and split != "test":
            layout.problems.append(f"{path} is in no class's folder")
            layout.unpaired.append((split, {"image": path}))
        else:
            layout.add(split, Case(path, category=category and unicodedata.normalize("NFC", category)))
    _check_names(layout)
    if doubt := why_not_classes(layout, spec.dimensions):
        layout.notes.append(
            f"{WARNING}each folder is taken for a class, though {doubt}. To segment, use {spec.family}/cde6."
        )
    return layout


def _assign(folders: set[FolderPath], names: SplitNames, notes: list[str]) -> Assignments:
    """Returns the split and the class of each folder."""
    below: dict[str, set[FolderPath]] = defaultdict(set)
    for parts in filter(None, folders):
        below[parts[0]].add(parts[1:])
    named = {name: names(name) for name in below if names(name)}
    nested = {name for name in named if any(below[name])}
    kinds = {named[name] for name in named if is_plain(name)}

    def is_split(name: str) -> bool:
        """Tells a split from a class with such a name, as "train" is beside "bus", by the other folders."""
        if names.settled(name) or (is_plain(name) and (name in nested or named[name] == "test" or len(kinds) > 1)):
            return True
        others = {named[other] for other in named if other != name} - {named[name]}
        return bool(others) and bool(nested) and (name in nested or named[name] != "train")

    assignments: Assignments = {(): (None, None)}
    for name, inner in below.items():
        if name in named and is_split(name):
            # Archives repeat the folder, as in test/test/, or add one, as in test/images/.
            first = {parts[:1] for parts in inner}
            wrapper = next(iter(first))[0] if len(first) == 1 and all(inner) else ""
            repeated = wrapper == name and (named[name] == "test" or all(len(parts) > 1 for parts in inner))
            classless = role_named(wrapper) == "image" or wrapper.lower() in ("unknown", "unlabeled", "unlabelled")
            skip = 1 if repeated or classless else 0
            assignments |= {(name, *parts): (named[name], next(iter(parts[skip:]), None)) for parts in inner}
        else:
            for parts in inner:
                assignments[name, *parts] = (
                    names.of_folders([f for f in parts if is_plain(f) or names.settled(f)]),
                    name,
                )
    _correct_top_folders(assignments, {name: inner for name, inner in below.items() if not names.settled(name)}, notes)
    return assignments


def _correct_top_folders(assignments: Assignments, below: dict[str, set[FolderPath]], notes: list[str]) -> None:
    """Corrects a top folder that was taken for a class, but holds classes or unlabelled images."""
    taken = {
        name: inner
        for name, inner in sorted(below.items())
        if all(assignments[name, *p] == (None, name) for p in inner)
    }
    inside = {name: {parts[0] for parts in inner if parts} for name, inner in taken.items()}
    known = {(split, category) for split, category in assignments.values() if split and category}
    trained = {category for split, category in known if split == "train"}
    for name, inner in taken.items():
        if inside[name] & {category for _, category in known}:
            assignments |= {(name, *parts): ("train", next(iter(parts), None)) for parts in inner}
            notes.append(f"{WARNING}{name}/ holds classes, and is trained on. data.splits.{name}=test tests on it.")
        elif (trained and name not in trained) or re.fullmatch(_NO_CLASS, normalize_name(name)):
            assignments |= {(name, *parts): (IGNORE, None) for parts in inner}
            notes.append(f"{name}/ is left out, as images without a class. data.splits.{name}=none makes it a class.")
    shared = set.intersection(*inside.values()) if inside else set()
    if not known and 1 < len(taken) < 4 and len(shared) > 1:
        notes.append(
            f"{WARNING}{list_in_words(taken)} are taken for the classes, though each holds "
            f"{list_in_words(sorted(shared))}. If they are "
            f"splits, say which is the test, as in data.splits.{max(taken)}=test."
        )


def _check_names(layout: Layout) -> None:
    """Adds problems for test images without a class, and warns of classes that training lacks."""
    found = {split: {case.category for case in cases} for split, cases in layout.splits.items()}
    if None in found.get("test", ()) and len(found["test"]) > 1:
        layout.problems += [f"{e.image} is in no class's folder" for e in layout.splits["test"] if not e.labelled]
        layout.splits["test"] = [case for case in layout.splits["test"] if case.labelled]
    trained = set(filter(None, found.get("train", ())))
    unseen = sorted({case.category for case in layout.cases if case.category} - trained)
    if trained and unseen:
        layout.notes.append(
            f"{WARNING}no training image is of the class {list_in_words(unseen)}. Is a folder misspelt?"
        )


def why_not_classes(layout: Layout, dimensions: int) -> str | None:
    """Says why the folders seem to be cases, or images and their masks, or returns None if they may be classes."""
    folders = {
        name: [c.image for c in cases] for name, cases in group_by(layout.cases, lambda c: c.category).items() if name
    }
    if len(folders) < 2:
        return None
    if "image" in map(role_named, folders):
        return f"they are {list_in_words(sorted(folders))}"
    numbered = {re.sub(r"\d+", "#", normalize_name(name)) for name in folders}
    only_numbers_differ = len(numbered) == 1 and len(folders) > 2 and not re.search(_GRADED, min(numbered))
    if (only_numbers_differ and len(layout.splits) == 1) or all(map(PATIENT.match, folders)):
        return f"they are numbered as patients are: {list_in_words(sorted(folders))}"
    names = {frozenset(stem(path).replace(name, "") for path in paths) for name, paths in folders.items()}
    if len(names) == 1 and len({look_like_masks(paths, dimensions) for paths in folders.values()}) > 1:
        return "they have the same names in them, and only some hold masks"
    if len(names) == 1 and len(folders) > 2 and not any(re.search(r"\d\d|^\d|[^t]\d", name) for name in min(names)):
        return f"each holds the same few names: {list_in_words(sorted(min(names)))}"
    sampled = [paths[:3] + paths[3:][-3:] for paths in list(folders.values())[:3]]
    values = [{count_values(path, dimensions) for path in paths} for paths in sampled]
    if all(found & {*range(2, 9)} and max(found) > 64 for found in values):
        return "they hold masks among their images"
    return None
