"""Pairs images with their labels and field-of-view masks, by the part of the name that varies."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path

from pdegcnn.datasets.cases import Case, Layout
from pdegcnn.datasets.files.listing import shared_start, stem
from pdegcnn.datasets.layouts.roles import File
from pdegcnn.datasets.layouts.splits import IGNORE, split_of_word, words

Groups = dict[str, list[File]]  # "image", "label" and "fov" → their files
Key = tuple[tuple[str, ...], ...]
_NOUNS = {"image": "image", "label": "label", "fov": "field-of-view mask"}


def match(groups: Groups, root: Path) -> Layout:
    """Pairs the files by the first kind of key that leaves none unpaired, or else by the one that leaves fewest."""
    attempts = []
    for keys in _candidate_keys(groups):
        attempts.append(_join(groups, keys, root))
        if not attempts[-1].problems:
            break
    return min(attempts, key=badness)


def badness(layout: Layout) -> tuple[bool, bool, int]:
    """Returns a sort key that puts first the attempt that pairs most files, whose problems name the true cause."""
    return bool(layout.problems), not layout.cases, sum(len(files) for _, files in layout.unpaired)


def _candidate_keys(groups: Groups) -> Iterator[dict[str, list[Key]]]:
    """Yields a key for each file, by role, for each way of pairing them, the strictest first."""
    images = [(file.split, file.name) for file in groups["image"]]
    by_folder = len(set(images)) < len(images)  # such as patient1/scan.png and patient2/scan.png

    def in_name(file: File) -> tuple[str, ...]:
        return tuple(word for word in words(stem(file.path)) if not file.split or split_of_word(word) != file.split)

    ways: list[Callable[[list[File]], list[Key]]] = [
        lambda files: [(file.folders if by_folder else (), (file.name,)) for file in files],
        lambda files: _varying([file.words for file in files]),
        lambda files: _varying(list(map(in_name, files))),
        lambda files: _varying([tuple(re.findall(r"\d+|\D", file.name)) for file in files]),  # as in retinamask.png
    ]
    # One folder of labels may serve the images of all splits.
    divided = {role for role, files in groups.items() if any(file.split for file in files)}
    by_split = all(role in divided for role, files in groups.items() if files and role != "fov") or not divided
    for way in ways:
        for apart in [True] if by_split else [False, True]:
            yield {
                role: [
                    ((file.split or "train",), *key) if apart else key
                    for file, key in zip(files, way(files), strict=True)
                ]
                for role, files in groups.items()
            }


def _varying(names: list[tuple[str, ...]]) -> list[Key]:
    """Strips the prefix and suffix that all names share, and any word that all of them have."""
    if not names:
        return []
    start = len(shared_start(names))
    end = len(shared_start([name[start:][::-1] for name in names]))
    names = [name[start : len(name) - end] for name in names]
    constant = {word for word in set(names[0]).intersection(*names) if len(word) > 1 and not word.isdigit()}
    return [(tuple(word for word in name if word not in constant),) for name in names]


def _join(groups: Groups, keys: dict[str, list[Key]], root: Path) -> Layout:
    """Makes a case of the files that share a key, or a problem if one is missing or doubled."""
    joined: dict[Key, Groups] = defaultdict(lambda: defaultdict(list))
    for role, files in groups.items():
        for key, file in zip(keys[role], files, strict=True):
            joined[key][role].append(file)

    def split_of(roles: Groups) -> str:
        return next((files[0].split for files in roles.values() if files[0].split), "train")

    # Test images may lack labels, and any split its fields of view, if all of them do.
    needed: dict[str, set[str]] = {"train": {"image", "label"}, "validation": {"image", "label"}, "test": {"image"}}
    used = [(split_of(roles), roles) for _, roles in sorted(joined.items()) if split_of(roles) != IGNORE]
    for split, roles in used:
        needed[split].update(roles)
    layout = Layout(root)
    for split, roles in used:
        first = {role: files[0] for role, files in roles.items()}
        if doubled := [files for files in roles.values() if len(files) > 1]:
            layout.problems += [
                f"{doubled[0][0].path} and {f.path} have the same name and role" for f in doubled[0][1:]
            ]
        elif missing := [noun for role, noun in _NOUNS.items() if role in needed[split] - set(roles)]:
            layout.problems += [f"{file.path} has no {' and no '.join(missing)}" for file in first.values()]
        else:
            label, fov = (first[role].path if role in first else None for role in ("label", "fov"))
            parts, more_labels = (first["label"].parts, first["label"].more) if label else ((), ())
            image = first["image"]
            layout.add(split, Case(image.path, label, fov, image.more, parts=parts, more_labels=more_labels))
            continue
        for row in zip_longest(*roles.values()):
            layout.unpaired.append((split, {role: file.path for role, file in zip(roles, row, strict=True) if file}))
    return layout
