"""Finds a classification set's images, which are sorted into one folder a class."""

import unicodedata
from collections import defaultdict
from pathlib import Path

from pdegcnn.data.files.listing import list_files, shared_start
from pdegcnn.data.layouts.entries import Entry, Layout
from pdegcnn.data.layouts.lists import apply_lists, find_lists
from pdegcnn.data.layouts.roles import role_named
from pdegcnn.data.layouts.splits import IGNORE, SplitNames, is_plain
from pdegcnn.data.notes import WARNING, some
from pdegcnn.data.spec import DataSpec
from pdegcnn.errors import InputError

Folders = tuple[str, ...]


def find_classes(root: Path, spec: DataSpec, names: SplitNames) -> Layout:
    """From [split/]class/file or class/split/file. Folders that all files share are passed over."""
    files = {path: path.relative_to(root).parts[:-1] for path in list_files(root / (spec.images or ""))}
    if not files:
        raise InputError(f"There are no images in {root / (spec.images or '')} (data.root).")
    folders = set(files.values())
    shared = shared_start(folders)[: max(0, min(map(len, folders)) - 1)]
    start = next((depth for depth, name in enumerate(shared) if names(name) and is_plain(name)), len(shared))
    places = _places({parts[start:] for parts in folders}, names)

    lists = [] if any(split for split, _ in places.values()) and not spec.lists else find_lists(root, spec, names)
    listed = apply_lists(lists, list(files), root, spec, names)
    layout = Layout(root, complete=bool(listed), notes=[listed.note] if listed else [])
    for path, parts in files.items():
        split, category = places[parts[start:]]
        split = listed.splits[path] if listed else split or "train"
        if split == IGNORE:
            continue
        if category is None and split != "test":
            layout.problems.append(f"{path} is in no class's folder")
        else:
            layout.add(split, Entry(path, category=category and unicodedata.normalize("NFC", category)))
    _check_names(layout)
    return layout


def _places(folders: set[Folders], names: SplitNames) -> dict[Folders, tuple[str | None, str | None]]:
    """folders → (split, class)"""
    below: dict[str, set[Folders]] = defaultdict(set)
    for parts in filter(None, folders):
        below[parts[0]].add(parts[1:])
    named = {name: split for name in below if (split := names(name))}
    nested = {name for name in named if any(below[name])}
    kinds = {named[name] for name in named if is_plain(name)}

    def is_split(name: str) -> bool:
        """A bus has a train beside it, and a test tube a beaker."""
        if names.settled(name) or (is_plain(name) and (name in nested or named[name] == "test" or len(kinds) > 1)):
            return True
        others = {named[other] for other in named if other != name} - {named[name]}
        return bool(others) and bool(nested) and (name in nested or named[name] != "train")

    places: dict[Folders, tuple[str | None, str | None]] = {(): (None, None)}
    for name, inner in below.items():
        if name in named and is_split(name):
            # Archives repeat the folder, as in test/test/, or add one, as in test/images/.
            first = {parts[:1] for parts in inner}
            wrapper = next(iter(first))[0] if len(first) == 1 and all(inner) else ""
            repeated = wrapper == name and (named[name] == "test" or all(len(parts) > 1 for parts in inner))
            skip = int(
                repeated or role_named(wrapper) == "image" or wrapper.lower() in ("unknown", "unlabeled", "unlabelled")
            )
            places |= {(name, *parts): (named[name], next(iter(parts[skip:]), None)) for parts in inner}
        else:
            for parts in inner:
                places[name, *parts] = names.of_folders([f for f in parts if is_plain(f) or names.settled(f)]), name
    return places


def _check_names(layout: Layout) -> None:
    found = {split: {entry.category for entry in entries} for split, entries in layout.splits.items()}
    if None in found.get("test", ()) and len(found["test"]) > 1:
        layout.problems += [f"{e.image} is in no class's folder" for e in layout.splits["test"] if not e.labelled]
        layout.splits["test"] = [entry for entry in layout.splits["test"] if entry.labelled]
    trained = set(filter(None, found.get("train", ())))
    if trained and (unseen := sorted(set(filter(None, set().union(*found.values()))) - trained)):
        layout.notes.append(f"{WARNING}no training image is of the class {some(unseen)}. Is a folder misspelt?")
    roles = set(map(role_named, trained))
    if "image" in roles and roles & {"label", "mask"}:
        layout.notes.append(f"{WARNING}{some(sorted(trained))} are taken for classes. To segment, use folder/cde6.")
