"""What nnU-Net's, the Decathlon's and MONAI's dataset.json and splits_final.json say of a set."""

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
from pdegcnn.datasets.notes import WARNING, some
from pdegcnn.datasets.rules import Rules
from pdegcnn.errors import InputError

_PREPROCESSED = "nnUNet_preprocessed"  # a folder beside nnUNet_raw, and the environment variable that names it
_OURS = {"training", "channel_names", "modality", "regions_class_order"}  # a dataset.json with none is something else
_UNDERSTOOD = re.compile(  # the keys that are read, and those that only describe the set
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
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        layout.consulted.discard(path)  # and so it is listed as unused
        if strict:
            raise InputError(f"{path} is not as nnU-Net writes it: {error}") from None


def _read_dataset(layout: Layout, content: Any, path: Path, splits: bool, nnunet: bool) -> None:
    if not nnunet and not _OURS & content.keys():
        return
    layout.consulted.add(path)
    source = relative(path, layout.root)
    _read_labels(layout, content.get("labels", {}), source)
    kinds = content.get("channel_names") or content.get("modality") or {}
    kinds = kinds if isinstance(kinds, dict) else dict(enumerate([kinds] if isinstance(kinds, str) else kinds))
    layout.ct = tuple(int(number) for number, kind in kinds.items() if str(kind).upper() in ("CT", "CTA"))
    lists = {key: rows for key, rows in content.items() if split_of_word(key) and isinstance(rows, list)}
    if splits:
        _read_lists(layout, lists, path)
    unread = {key for key in lists if not splits and split_of_word(key) == "validation"}
    if ignored := sorted({key for key in content if not _UNDERSTOOD.fullmatch(key)} - lists.keys() | unread):
        layout.notes.append(f"Ignored in {source}: {some(ignored, 8)}.")


def _read_labels(layout: Layout, labels: dict[str, Any], source: str) -> None:
    if all(key.isdigit() and isinstance(value, str) for key, value in labels.items()):  # as in version 1
        labels = {name: value for value, name in labels.items()}
    regions = {name: sorted(map(int, value if isinstance(value, list) else [value])) for name, value in labels.items()}
    void = regions.pop("ignore", [])

    def name_of(value: int) -> str:
        """Regions overlap. A value that is none by itself is named after the smallest that holds it."""
        holders = [name for name in regions if value in regions[name]]
        name = min(holders, key=lambda name: len(regions[name]), default="")
        return f"{name}_{value}" if len(regions.get(name, ())) > 1 else name or "background"

    if len(values := sorted({0}.union(*regions.values()))) > 1:
        layout.keys = {"label_values": list(map(str, values)), "class_names": list(map(name_of, values))}
        layout.keys |= {"void": list(map(str, void))} if void else {}
        layout.regions = {name: held for name, held in regions.items() if len(held) > 1}
        unions = [f"{name} = {'+'.join(map(str, held))}" for name, held in layout.regions.items()]
        layout.notes.append(
            f"The classes are those of {source}: {some(layout.keys['class_names'], 8)}."
            + f" Its regions are scored as unions: {some(unions, 8)}." * bool(unions)
        )


def _read_lists(layout: Layout, lists: dict[str, list[Any]], path: Path) -> None:
    """Rows are an image, or have an "image" that is one or its channels. nnU-Net's first version omits the _0000."""
    named = {Path(os.path.normpath(file)): case for case in layout.cases for file in (case.image, case.label) if file}
    before = {case: split for split, cases in layout.splits.items() for case in cases}
    stated, lost, doubled = dict[Case, str](), list[str](), list[str]()
    for key, rows in lists.items():
        for row in (row if isinstance(row, dict) else {"image": row} for row in rows):
            files = [file for file in (row.get("label"), row.get("image")) if file]
            files = [file[0] if isinstance(file, list) else file for file in files]
            found = (named.get(Path(os.path.normpath(path.parent / file))) for file in files)
            if case := next(filter(None, found), None):
                split = split_of_word(key) if case.labelled else "test"
                doubled += files[:1] * (stated.get(case, split) != split)
                stated[case] = max(stated.get(case, "train"), split or "train", key=SPLITS.index)
                layout.folds |= {case: int(row["fold"])} if "fold" in row else {}
            elif split_of_word(key) != "test" or "label" in row:
                lost += files[:1]
    source = relative(path, layout.root)
    if lost:
        layout.notes.append(f"{WARNING}{source} lists {some(lost)}, which is not among the cases.")
    if doubled:
        layout.notes.append(f"{WARNING}{source} lists {some(doubled)} for two splits, so it is not trained on.")
    # With a list for training, labelled cases that are in no list are left out.
    rest = {case: split for case, split in before.items() if split != "train" or "train" not in stated.values()}
    if (stated := {case: split for case in before if (split := stated.get(case) or rest.get(case))}) != before:
        layout.splits, layout.complete = {}, True
        scored = any(case.labelled and split == "test" for case, split in stated.items())
        for case, split in stated.items():
            if case.labelled or not scored:
                layout.add(split, case)
        layout.notes.append(f"The split is that of {source}. data.lists=none turns that off.")


def _read_folds(layout: Layout, content: Any, path: Path) -> None:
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
