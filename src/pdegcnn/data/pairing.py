"""Pairs images with their labels and field-of-view masks, by name."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pdegcnn.data.images import list_images, stem
from pdegcnn.errors import InputError, refuse_all

# A "mask" is the label, unless the data set has labels under another name. Then it is the field of view.
# The first role to match decides, so a second observer's files are not taken for the first's.
_SUFFIXES = {
    "second": "manual2|2ndho|vk",
    "fov": "fov|fov[_-]mask|(?:training|test)_mask",
    "label": "manual1?|1stho|ah|labels?|gt|seg|segmentation",
    "mask": "masks?",
    "image": "training|test|image|img",
}
_FOLDERS = {
    "second": "2nd|manual2|vk",
    "fov": "fovs?",
    "label": "1st|manual1?|labels?|gt|truth|groundtruth|annotations?|segmentations?|ah",
    "mask": "masks?",
    "image": "images?|imgs?",
}
_SPLITS = {"train": "train", "training": "train", "val": "validation", "valid": "validation"}
_SPLITS |= {"validation": "validation", "test": "test", "testing": "test"}


@dataclass(frozen=True)
class Pair:
    image: Path
    label: Path | None = None
    fov: Path | None = None


@dataclass(frozen=True)
class _File:
    path: Path
    split: str
    role: str
    name: str
    folders: tuple[str, ...]  # those that say neither the split nor the role


def split_named(folder: str) -> str | None:
    return _SPLITS.get(folder.casefold())


def find_pairs(root: Path) -> dict[str, list[Pair]]:
    """The pairs below `root` for each split that it has a folder for. Files in no such folder count as "train".

    Test images may lack labels if all of them do. Any other file without a partner is an error.
    """
    files = [file for path in list_images(root) if (file := _describe(path, root)).role != "second"]
    if not files:
        raise InputError(f"There are no images in {root} (data.root).")
    mask_role = "fov" if any(file.role == "label" for file in files) else "label"
    images = [(file.split, file.name) for file in files if file.role == "image"]
    by_folder = len(set(images)) < len(images)  # such as patient1/scan.png and patient2/scan.png

    groups: dict[tuple[str, tuple[str, ...], str], dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    needed: dict[str, set[str]] = {"train": {"image", "label"}, "validation": {"image", "label"}, "test": {"image"}}
    for file in files:
        role = mask_role if file.role == "mask" else file.role
        groups[file.split, file.folders if by_folder else (), file.name][role].append(file.path)
        needed[file.split].add(role)

    pairs, problems = defaultdict(list), []
    for (split, *_), roles in sorted(groups.items()):
        some = next(iter(roles.values()))[0]
        if doubled := [paths for paths in roles.values() if len(paths) > 1]:
            problems.append(f"{' and '.join(map(str, doubled[0]))} have the same name and role")
        elif missing := sorted(needed[split] - set(roles)):
            problems.append(f"{some} has no {' and no '.join(missing).replace('fov', 'field-of-view mask')}")
        else:
            pairs[split].append(Pair(**{role: paths[0] for role, paths in roles.items()}))
    refuse_all(f"Files in {root} cannot be paired by name, as in images/a.png and masks/a.png or a_mask.png", problems)
    return dict(pairs)


def _describe(path: Path, root: Path) -> _File:
    split, role, others = "train", "image", []
    for folder in map(_fold, path.relative_to(root).parts[:-1]):
        words = re.split(r"[\W_]+", folder)
        named = next((r for r, pattern in _FOLDERS.items() if any(re.fullmatch(pattern, w) for w in words)), None)
        # train_images/ names both.
        named_split = next(filter(None, map(split_named, words)), None) if named else split_named(folder)
        split, role = named_split or split, named or role
        if not named and not named_split:
            others.append(folder)
    name = _fold(stem(path))
    for candidate, pattern in _SUFFIXES.items():
        if found := re.fullmatch(rf"(?:(.+?)[_.\- ])?(?:{pattern})", name):
            name = found[1] or ""
            # labels/a_mask.png is a label, and masks/a_training.png a mask.
            role = role if candidate == "image" or (candidate == "mask" and role != "image") else candidate
            break
    return _File(path, split, role, re.sub(rf"[_.\- ](?:{_SUFFIXES['image']})$", "", name), tuple(others))


def _fold(name: str) -> str:
    """macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold()
