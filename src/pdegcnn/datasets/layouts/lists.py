"""Reads split lists, such as VOC's ImageSets/Segmentation/train.txt and mmsegmentation's splits/val.txt."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pdegcnn.datasets.files.listing import list_files, normalize_name, relative, stem
from pdegcnn.datasets.files.text import decodings
from pdegcnn.datasets.layouts.splits import IGNORE, SplitNames, is_plain, split_of_word, words
from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError, refuse_all


@dataclass
class Lists:
    splits: dict[Path, str]  # for each image; IGNORE if it is to be left out
    note: str
    files: list[Path]


def find_lists(root: Path, spec: DataSpec, names: SplitNames) -> list[Path]:
    """Returns the text files that are named after a split, below data.lists or else the root."""
    if spec.lists == "none":
        return []
    folder = root / (spec.lists or "")
    found = [path for path in list_files(folder, (".txt", ".csv")) if names(path.stem)]
    # train.txt outranks train_aug.txt.
    plain = {(path.parent, names(path.stem)) for path in found if is_plain(path.stem)}
    found = [path for path in found if is_plain(path.stem) or (path.parent, names(path.stem)) not in plain]
    if spec.lists and not found:
        raise InputError(f"data.lists is {spec.lists}, but {folder} holds no train.txt, val.txt or test.txt.")
    return [path for path in found if path.parent.name == "Segmentation"] or found


def apply_lists(lists: list[Path], images: list[Path], root: Path, spec: DataSpec, names: SplitNames) -> Lists | None:
    """Returns the split of each image, or None if no list is about these images."""
    index = _index(images, root) if lists else {}
    read = {path: _read(path, index, spec.encoding) for path in lists}
    read = {path: rows for path, rows in read.items() if spec.lists or 2 * sum(map(bool, rows.values())) > len(rows)}
    if not read:
        return None
    folders = sorted({relative(path.parent, root) for path in read})
    if len(folders) > 1:
        raise InputError(f"There are split lists in {list_in_words(folders)}. Choose one with data.lists={folders[0]}.")
    # trainval.txt only repeats the others, unless it is all that names the training images.
    both = [
        path for path in read if "trainval" in words(path.stem) or len([*filter(split_of_word, words(path.stem))]) > 1
    ]
    single = [path for path in read if path not in both]
    used = single + (both if all(names(path.stem) != "train" for path in single) else [])

    splits: dict[Path, str] = {}
    problems = []
    for path in used:
        split = names(path.stem) or "train"
        for line, found in read[path].items():
            if len(found) != 1:
                problems.append(
                    f"{path} names {line}, which is {'several images' if found else 'not among the images'}"
                )
            elif splits.setdefault(found[0], split) != split and path not in both:
                problems.append(f"{found[0]} is listed for both {splits[found[0]]} and {split}")
    refuse_all("The split lists (data.lists) do not fit the images", problems)
    rest = IGNORE if "train" in splits.values() else "train"
    unlisted = len(images) - len(splits)
    note = f"The split is that of {list_in_words(relative(path, root) for path in used)} (data.lists)."
    left_out = f" They leave out {count(unlisted, 'image')}." if unlisted and rest == IGNORE else ""
    return Lists({image: splits.get(image, rest) for image in images}, note + left_out, list(read))


def _index(images: list[Path], root: Path) -> dict[str, list[Path]]:
    """Returns the images by each way to name them: with any number of folders, and with or without the extension."""
    index = defaultdict(list)
    for image in images:
        folders = relative(image, root).split("/")[:-1]
        for depth in range(len(folders) + 1):
            for name in (image.name, stem(image)):
                index[normalize_name("/".join([*folders[depth:], name]))].append(image)
    return index


def _read(path: Path, index: dict[str, list[Path]], encoding: str | None) -> dict[str, list[Path]]:
    """Returns the images that each line names. A line may go on with a label, and a CSV's first may be a heading."""

    def named(line: str) -> list[Path]:
        for cell in (line, *re.split(r"\s*[,;\t]\s*", line), *line.split()):
            parts = normalize_name(cell.strip('"')).replace("\\", "/").split("/")
            for depth in range(len(parts)):
                if found := index.get("/".join(parts[depth:])):
                    return found
        return []

    readings = []
    for text in decodings(path, encoding).values():
        lines = [line for line in map(str.strip, text.splitlines()) if line.strip(",;") and not line.startswith("#")]
        rows = {line: named(line) for line in lines}
        if lines and path.suffix.lower() == ".csv" and not rows[lines[0]]:
            del rows[lines[0]]
        readings.append(rows)
    return max(readings, key=lambda rows: sum(map(bool, rows.values())))
