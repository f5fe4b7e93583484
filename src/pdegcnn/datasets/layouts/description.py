"""Reads the dataset.json of nnU-Net, the Decathlon or MONAI, and nnU-Net's splits_final.json."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pdegcnn.datasets.cases import SPLITS, Case, Layout
from pdegcnn.datasets.files.listing import relative, shared_start, stem
from pdegcnn.datasets.files.text import decodings
from pdegcnn.datasets.layouts.splits import split_of_word
from pdegcnn.datasets.notes import WARNING, list_in_words
from pdegcnn.datasets.rules import Rules
from pdegcnn.errors import InputError

_PREPROCESSED = "nnUNet_preprocessed"  # a folder beside nnUNet_raw, and the environment variable that names it
_KNOWN_KEYS = {
    "training",
    "channel_names",
    "modality",
    "regions_class_order",
}  # a dataset.json with none is something else
_UNDERSTOOD = re.compile(  # the keys that are read, and those that only describe the dataset
    "labels|regions_class_order|channel_names|modality|name|description|reference|citation|licen[cs]e|rele?ase"
    "|num[A-Z].*|converted_by|file_ending|tensorImageSize|overwrite_image_reader_writer"
)


def read_description(layout: Layout, rules: Rules, use_lists: bool) -> None:
    """Adds what those files say to the layout. Their splits and folds count only if `use_lists` is set."""
    folders = {case.image.parent for case in layout.cases}
    nnunet = len({folder.parent for folder in folders}) == 1 and any(f.name.startswith("imagesT") for f in folders)
    start = Path(*shared_start({folder.parts for folder in folders}))
    above = [folder for folder in (start, *start.parents[:2]) if folder not in layout.root.parents]
    homes = [min(folders).parent] if nnunet else above
    for path in sorted(path for home in homes for path in home.glob("dataset*.json"))[:1]:
        with _parsed(layout, path, nnunet):
            _read_dataset(layout, _load(path), path, use_lists and rules.use_description_splits, nnunet)
    folds = _find_folds(homes[0], rules) if nnunet and use_lists else None
    if folds:
        with _parsed(layout, folds, nnunet):
            _read_folds(layout, _load(folds), folds)


def _find_folds(dataset: Path, rules: Rules) -> Path | None:
    """Returns splits_final.json in the dataset's folder, or else in nnUNet_preprocessed, where nnU-Net writes it."""
    folders = [dataset]
    if rules.use_preprocessed_folds:
        dataset = Path(os.path.abspath(dataset))  # noqa: PTH100 (a link keeps its name)
        homes = [dataset.parent.parent / _PREPROCESSED, os.environ.get(_PREPROCESSED)]
        folders += [Path(home, dataset.name) for home in homes if home]
    return next(filter(Path.is_file, (folder / "splits_final.json" for folder in folders)), None)


def _load(path: Path) -> Any:
    return json.loads(next(iter(decodings(path).values())))


@contextmanager
def _parsed(layout: Layout, path: Path, strict: bool) -> Iterator[None]:
    """Raises an InputError for a malformed file if `strict`, and else lists the file as unused."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        layout.consulted.discard(path)  # and so it is listed as unused
        if strict:
            raise InputError(f"{path} is not as nnU-Net writes it: {error}") from None


def _read_dataset(layout: Layout, content: Any, path: Path, splits: bool, nnunet: bool) -> None:
    """Reads the classes and the CT channels of a dataset.json, and its split lists if `splits` is set."""
    if not nnunet and not _KNOWN_KEYS & content.keys():
        return
    layout.consulted.add(path)
    source = relative(path, layout.root)
    _read_labels(layout, content.get("labels", {}), source)
    kinds = content.get("channel_names") or content.get("modality") or {}
    if not isinstance(kinds, dict):
        kinds = dict(enumerate([kinds] if isinstance(kinds, str) else kinds))
    layout.ct = tuple(int(number) for number, kind in kinds.items() if str(kind).upper() in ("CT", "CTA"))
    lists = {key: rows for key, rows in content.items() if split_of_word(key) and isinstance(rows, list)}
    if splits:
        _read_lists(layout, lists, path)
    unread = {key for key in lists if not splits and split_of_word(key) == "validation"}
    if ignored := sorted({key for key in content if not _UNDERSTOOD.fullmatch(key)} - lists.keys() | unread):
        layout.notes.append(f"Ignored in {source}: {list_in_words(ignored, 8)}.")


def _read_labels(layout: Layout, labels: dict[str, Any], source: str) -> None:
    """Sets the layout's label keys and regions from the "labels" of a dataset.json."""
    if all(key.isdigit() and isinstance(value, str) for key, value in labels.items()):  # as in version 1
        labels = {name: value for value, name in labels.items()}
    regions = {name: sorted(map(int, value if isinstance(value, list) else [value])) for name, value in labels.items()}
    void = regions.pop("ignore", [])

    def name_of(value: int) -> str:
        """Names a value after the smallest region that holds it, since regions overlap."""
        holders = [name for name in regions if value in regions[name]]
        name = min(holders, key=lambda name: len(regions[name]), default="")
        return f"{name}_{value}" if len(regions.get(name, ())) > 1 else name or "background"

    values = sorted({0}.union(*regions.values()))
    if len(values) > 1:
        layout.keys = {"label_values": list(map(str, values)), "class_names": list(map(name_of, values))}
        layout.keys |= {"void": list(map(str, void))} if void else {}
        layout.regions = {name: held for name, held in regions.items() if len(held) > 1}
        unions = [f"{name} = {'+'.join(map(str, held))}" for name, held in layout.regions.items()]
        note = f"The classes are those of {source}: {list_in_words(layout.keys['class_names'], 8)}."
        layout.notes.append(f"{note} Its regions are scored as unions: {list_in_words(unions, 8)}." if unions else note)


def _read_lists(layout: Layout, lists: dict[str, list[Any]], path: Path) -> None:
    """Splits the cases by the lists in a dataset.json.

    A row is a path, or a dict with an "image" and a "label". The label is looked up first, since nnU-Net's first
    version lists its images without their _0000.
    """
    by_file = {Path(os.path.normpath(f)): case for case in layout.cases for f in (case.image, case.label) if f}
    stated, missing, repeated = dict[Case, str](), list[str](), list[str]()
    for key, rows in lists.items():
        for entry in rows:
            row = entry if isinstance(entry, dict) else {"image": entry}
            files = [
                file[0] if isinstance(file, list) else file for file in (row.get("label"), row.get("image")) if file
            ]
            case = next(filter(None, (by_file.get(Path(os.path.normpath(path.parent / file))) for file in files)), None)
            if case is None:
                if split_of_word(key) != "test" or "label" in row:
                    missing += files[:1]
                continue
            split = (split_of_word(key) or "train") if case.labelled else "test"
            if stated.get(case, split) != split:
                repeated.append(files[0])
            stated[case] = max(stated.get(case, "train"), split, key=SPLITS.index)
            if "fold" in row:
                layout.folds[case] = int(row["fold"])
    source = relative(path, layout.root)
    if missing:
        layout.notes.append(f"{WARNING}{source} lists {list_in_words(missing)}, which is not among the cases.")
    if repeated:
        layout.notes.append(
            f"{WARNING}{source} lists {list_in_words(repeated)} for two splits, so it is not trained on."
        )

    before = {case: split for split, cases in layout.splits.items() for case in cases}
    after = before | stated
    if "train" in stated.values():  # then training cases that are in no list are left out
        after = {case: split for case, split in after.items() if case in stated or split != "train"}
    if after != before:
        layout.splits, layout.complete = {}, True
        has_labelled_test = any(case.labelled and split == "test" for case, split in after.items())
        for case, split in after.items():
            if case.labelled or not has_labelled_test:
                layout.add(split, case)
        layout.notes.append(f"The split is that of {source}. data.lists=none turns that off.")


def _read_folds(layout: Layout, content: Any, path: Path) -> None:
    """Sets the folds from a splits_final.json, and makes the first the validation split if there is none."""
    layout.consulted.add(path)
    folds = {name: number for number, fold in reversed(list(enumerate(content))) for name in fold["val"]}
    layout.folds = {case: folds[stem(case.label)] for case in layout.cases if case.label and stem(case.label) in folds}
    source = relative(path, layout.root)
    if path.parent not in layout.cases[0].image.parents:
        source = f"{_PREPROCESSED}/{path.parent.name}/{path.name}"
    if 0 not in layout.folds.values():
        layout.folds = {}
        layout.notes.append(f"{WARNING}{source} is ignored, since its first fold names none of these cases.")
    elif "validation" not in layout.splits:
        for case in layout.splits.pop("train", []):
            layout.add("validation" if layout.folds.get(case) == 0 else "train", case)
        layout.complete = True
        layout.notes.append(
            f"Unless data.folds is set, the validation split is the first fold of {source}. "
            "data.lists=none turns that off."
        )
