"""Writes the table of cases as a CSV, which can be corrected in a spreadsheet and then used as data.root."""

import csv
import io
import re
from pathlib import Path

from pdegcnn.common.files import atomic
from pdegcnn.datasets.cases import SPLITS, Case, Layout, group_by, path_from
from pdegcnn.datasets.files.finding import list_images
from pdegcnn.datasets.files.listing import shared_start
from pdegcnn.datasets.files.text import decodings
from pdegcnn.datasets.layouts.manifest import escape_formula
from pdegcnn.datasets.layouts.table import names_image
from pdegcnn.errors import InputError

COLUMNS = ("case", "group", "split", "image", "label")


def unpaired_layout(root: Path, dimensions: int) -> Layout:
    """Returns all images as unpaired files, for a dataset that was refused before any were paired."""
    return Layout(root, unpaired=[("train", {"image": path}) for path in list_images(root, dimensions)])


def write_cases(layout: Layout, path: Path) -> int:
    """Writes the CSV and returns its number of rows.

    An existing file that differs is never replaced, since it may hold the user's corrections.
    """
    folder = path.resolve().parent
    cases = sorted(((s, c) for s in SPLITS for c in layout.splits.get(s, ())), key=lambda pair: layout.id_of(pair[1]))
    rows = [_row(layout, split, case, folder) for split, case in cases]
    for split, files in layout.unpaired:
        name = escape_formula(path_from(layout.root, files["image"])) if "image" in files else ""
        rows.append({"case": name, "split": split} | {role: _cell(file, folder) for role, file in files.items()})
    if {row["split"] for row in rows} == {"train"}:  # no split was found or drawn
        rows = [row | {"split": ""} for row in rows]
    further = {key for row in rows for key in row} - {*COLUMNS, *layout.target_columns}
    columns = [name for name in COLUMNS if name != "label" or layout.needs_labels]
    channels = {key for key in further if key.startswith("image:")}
    columns += sorted(further, key=lambda key: (key[0], len(key) if key in channels else 0, key))  # image:9, image:10
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*columns, *layout.target_columns])), extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    if path.exists() and text.getvalue() not in decodings(path).values():
        raise InputError(f"--write {path} exists, and may hold your corrections. Remove it, or choose another name.")
    with atomic(path) as temporary:  # Excel takes a file for UTF-8 only if it has a byte order mark
        temporary.write_bytes(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace"))
    return len(rows)


def _row(layout: Layout, split: str, case: Case, folder: Path) -> dict[str, str]:
    """Returns a case's cells by heading, with paths relative to `folder`."""
    files = {"image": case.image, "label": None if case.parts else case.label, "fov": case.fov}
    if case.more_labels:
        files["label"] = _pattern([str(path) for path in case.masks])
    files |= {f"image:{number}": path for number, path in enumerate(case.more, 2)}
    for name, parts in group_by(case.parts, lambda part: part[0]).items():
        files[f"label:{name}"] = _pattern(sorted({str(path) for _, path in parts}))
    texts = {"case": layout.id_of(case), "group": layout.group_of(case), "split": split, "label": case.category or ""}
    texts |= layout.cells(case)
    return {key: escape_formula(text) for key, text in texts.items()} | {
        k: _cell(p, folder) for k, p in files.items() if p
    }


def _pattern(paths: list[str]) -> Path:
    """Returns a glob pattern that has a * for the part in which the paths differ."""
    start = shared_start([tuple(path) for path in paths])
    end = shared_start([tuple(reversed(path[len(start) :])) for path in paths])[::-1]
    return Path("".join((*start, "*", *end)) if len(paths) > 1 else paths[0])


def _cell(path: Path, folder: Path) -> str:
    """Returns the relative path, with ./ in front if a spreadsheet would take it for a number, date or formula."""
    name = path_from(folder, path.parent.resolve() / path.name)
    return name if re.match(r"\w|\.\./", name) and names_image(name) else f"./{name}"
