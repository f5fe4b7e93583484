"""Tells a file's role (image, label, field of view, …) and its split from its name and folders."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from pdegcnn.datasets.files.listing import normalize_name, shared_start, stem
from pdegcnn.datasets.layouts.splits import SplitNames, is_plain, split_of_word, words

# A "mask" is the label, unless the dataset has labels under another name. Then it is the field of view.
# The first role to match decides, so a second observer's files are not taken for the first's.
_PREVIEW = "viz|visuali[sz]ations?|overlays?|previews?|thumbs?|thumbnails?"
_SUFFIXES = {
    "preview": _PREVIEW,
    "second": "manual2|2ndho|vk",
    "fov": "fov|fov[_-]mask|(?:training|test)_mask",
    "label": "manual1?|1stho|ah|labels?|gt|seg|segmentation",
    "mask": "masks?",
    "image": "training|test|image|img",
}
_FOLDERS = {
    "preview": _PREVIEW,
    "second": "2nd|manual2|vk",
    "fov": "fovs?",
    "label": "1st|manual1?|labels?|gt|truth|groundtruth|ann|annot|annotations?|segmentations?|ah",
    "mask": "masks?",
    "image": "images?|imgs?",
}
# Words for the subject that several images may come from, the broadest first.
SOURCES = ("patient", "subject", "participant", "person", "donor", "animal", "mouse", "pat", "subj", "sub")
PATIENT = re.compile(rf"(?<![a-z])(?:{'|'.join(SOURCES)})[-_ ]?(?:id[-_ ]?)?[a-z]{{0,3}}\d[a-z\d]*", re.I)


@dataclass(frozen=True)
class File:
    """A file with what its path says about it."""

    path: Path
    split: str | None
    role: str | None
    name: str  # without the suffix that says its role
    folders: tuple[str, ...]  # those that say neither the split nor the role
    words: tuple[str, ...]  # of its folders and then of its name, but for those that say its split
    more: tuple[Path, ...] = ()  # an image's further channels, or a mask's further objects
    parts: tuple[tuple[str, Path], ...] = ()  # as in Case


def describe(paths: Iterable[Path], root: Path, names: SplitNames) -> list[File]:
    """Describes each path. A folder that all files share counts only if it is plainly named after a split."""
    below = {path: Path(os.path.relpath(path, root)).parts[:-1] for path in paths}
    names.compare(folder for parts in set(below.values()) for folder in parts)
    shared = len(shared_start(set(below.values())))
    splits = {
        parts: names.of_folders([f for depth, f in enumerate(parts) if depth >= shared or is_plain(f)])
        for parts in set(below.values())
    }
    return [_describe(path, parts[shared:], splits[parts], names) for path, parts in below.items()]


@lru_cache(4096)
def role_named(folder: str) -> str | None:
    """Returns the role that a folder's name says, if any."""
    parts = re.split(r"[\W_]+", normalize_name(folder))
    if not re.search(r"[^\W\d_]\d", folder):  # img1 and img2 are cases, and not a role
        parts += words(folder)
    return next((role for role, pattern in _FOLDERS.items() if any(re.fullmatch(pattern, w) for w in parts)), None)


def _describe(path: Path, folders: tuple[str, ...], split: str | None, names: SplitNames) -> File:
    role = next(filter(None, map(role_named, reversed(folders))), None)
    others = tuple(normalize_name(folder) for folder in folders if not role_named(folder) and not names(folder))
    name = normalize_name(stem(path))
    for candidate, pattern in _SUFFIXES.items():
        if found := re.fullmatch(rf"(?:(.+?)[_.\- ])?(?:{pattern})", name):
            name = found[1] or ""
            # labels/a_mask.png is a label, and masks/a_training.png a mask.
            if candidate != "image" and (candidate != "mask" or role in (None, "image")):
                role = candidate
            break
    said = [word for part in (*folders, stem(path)) if not names.settled(part) for word in words(part)]
    kept = tuple(word for word in said if not split or (split_of_word(word) != split and word not in ("tr", "ts")))
    return File(path, split, role, re.sub(rf"[_.\- ](?:{_SUFFIXES['image']})$", "", name), others, kept)
