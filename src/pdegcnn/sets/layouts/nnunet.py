"""What nnU-Net's layout adds to folders: a file for each channel, dataset.json and splits_final.json."""

import dataclasses
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from pdegcnn.errors import InputError
from pdegcnn.sets.cases import Layout
from pdegcnn.sets.files.listing import relative, stem
from pdegcnn.sets.files.text import decodings
from pdegcnn.sets.layouts.roles import File
from pdegcnn.sets.notes import some

_CHANNEL = re.compile(r"(.+)_(\d{4})")


def join_channels(files: list[File]) -> list[File]:
    """imagesTr/a_0000.png and a_0001.png become one image, called a."""
    cases: dict[tuple[Path, str], list[File]] = defaultdict(list)
    labels = {stem(file.path) for file in files if file.role == "label"}
    others = []
    for file in files:
        found = re.fullmatch("images(Tr|Ts|Va|Val)", file.path.parent.name) and _CHANNEL.fullmatch(stem(file.path))
        if found and found[0] not in labels:
            cases[file.path.parent, found[1]].append(file)
        else:
            others.append(file)
    if not all(stem(first.path).endswith("_0000") for first, *_ in cases.values()):
        return files
    return others + [
        dataclasses.replace(first, name=first.name[:-5], words=first.words[:-1], more=tuple(f.path for f in more))
        for first, *more in cases.values()
    ]


def read_description(layout: Layout, folds: bool) -> None:
    homes = {case.image.parent.parent for case in layout.cases if case.image.parent.name.startswith("imagesT")}
    if len(homes) != 1:
        return
    home = homes.pop()
    for path, read in ((home / "dataset.json", _read_labels), (home / "splits_final.json", _read_first_fold)):
        if path.is_file() and (folds or read is _read_labels):
            try:
                read(layout, json.loads(next(iter(decodings(path).values()))), relative(path, layout.root))
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
                raise InputError(f"{path} is not as nnU-Net writes it: {error}") from None


def _read_labels(layout: Layout, content: Any, source: str) -> None:
    labels = content.get("labels", {})
    if all(key.isdigit() and isinstance(value, str) for key, value in labels.items()):  # as in version 1
        labels = {name: value for value, name in labels.items()}
    regions = {name: set(map(int, value if isinstance(value, list) else [value])) for name, value in labels.items()}
    void = regions.pop("ignore", set())
    # Regions overlap. A value takes the name of the smallest that holds it.
    values = sorted({0}.union(*regions.values()))
    names = [
        min((n for n in regions if v in regions[n]), key=lambda n: len(regions[n]), default="background")
        for v in values
    ]
    if len(values) > 1:
        names = [name if names.count(name) == 1 else f"{name} {v}" for name, v in zip(names, values, strict=True)]
        layout.keys = {"label_values": list(map(str, values)), "class_names": names}
        layout.keys |= {"void": list(map(str, void))} if void else {}
        layout.notes.append(f"The classes are those of {source}: {some(names, 8)}.")


def _read_first_fold(layout: Layout, content: Any, source: str) -> None:
    held = set(content[0]["val"])
    if "validation" not in layout.splits:
        for case in layout.splits.pop("train", []):
            layout.add("validation" if case.label and stem(case.label) in held else "train", case)
        layout.complete = True
        layout.notes.append(f"The validation split is the first fold of {source}. data.lists=none turns that off.")
