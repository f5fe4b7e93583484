"""A CSV as any spreadsheet saves it: finds its separator, its heading and the columns that matter."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from pdegcnn.datasets.files.listing import SCANS, SUFFIXES, fold, suffix
from pdegcnn.datasets.layouts.splits import split_of_word, words
from pdegcnn.datasets.notes import some
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError, TargetError

Row = dict[str, str]  # by role; by image:2 or label:CLASS for further files; any other cell by OTHER and its heading
OTHER = "#"
_BINARY = re.compile(r"(0|-?1)([.,]0+)?|true|false|yes|no", re.I)
_HEADINGS = {
    "fov": "fovs?",
    "split": "splits?|set|subset|partition|phase|usage|fold",
    "label": "labels?|masks?|gt|truth|annotations?|seg|segmentations?|class|category|target",
    "image": "images?|imgs?|files?|filenames?|paths?|filepath|photos?|pictures?|input",
}


def names_image(cell: str) -> bool:
    return suffix(cell) in SUFFIXES or suffix(cell) in SCANS or cell.startswith(("./", "../"))


def is_binary(cells: Iterable[str]) -> bool:
    """Returns whether a column holds only 0 and 1, or words for them. Empty cells and -1 stand for unknown."""
    values = set(cells) - {""}
    return bool(values) and all(_BINARY.fullmatch(value) for value in values)


def read_rows(
    text: str, path: Path, spec: DataSpec, names_image: Callable[[str], bool] = names_image
) -> dict[int, Row]:
    """Returns the rows below the heading, by line number."""
    given = spec.columns
    if not isinstance(given or {}, Mapping) or not set(given or {}) <= set(_HEADINGS):
        raise InputError(f"data.columns maps {', '.join(_HEADINGS)} to headings, as in data.columns.label=grade.")
    tables = [_cells(text, separator, path) for separator in ",;\t|"]
    rows = max(tables, key=lambda rows: sum(len(row) > 1 and any(map(names_image, row)) for row in rows.values()))
    first = next((line for line, row in rows.items() if sum(map(bool, row)) > 1 and any(map(names_image, row))), None)
    if first is None and spec.kind == "cases":  # a list of images alone
        first = next((line for line, row in rows.items() if any(map(names_image, row))), None)
    if first is None:
        raise InputError(f"{path} has no row with an image file and its label, as in images/a.png,masks/a.png,train.")
    above = [row for line, row in rows.items() if line < first and sum(map(bool, row)) > 1]
    heading = max(reversed(above), key=lambda row: len(set(map(_role, row)) - {None}), default=[])
    start = max((line for line, row in rows.items() if row == heading and line < first), default=first - 1)
    body = {line: row for line, row in rows.items() if line > start and row != heading}
    columns = _columns(heading, list(body.values()), spec, path, names_image)
    if not heading and spec.kind == "cases":
        heading = [f"column {number}" for number in range(1, len(rows[first]) + 1)]
    others = [(name, i) for i, name in enumerate(heading) if name and i not in columns.values()]
    if spec.kind == "cases" and len(dict(others)) < len(others):
        raise InputError(f"{path} has several columns with one heading: {', '.join(heading)}. Rename them.")
    columns |= {OTHER + name: i for name, i in others}
    return {line: {role: "".join(row[i : i + 1]) for role, i in columns.items()} for line, row in body.items()}


def _cells(text: str, separator: str, path: Path) -> dict[int, list[str]]:
    reader = csv.reader(io.StringIO(text.rstrip("\x1a\0"), newline=""), delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [re.sub(r"^[\s\u200b\ufeff]+|[\s\u200b]+$", "", cell) for cell in row]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: line {reader.line_num}: {error}") from None
    return {line: row for line, row in rows.items() if any(row)}


def _role(heading: str) -> str | None:
    if [bool(split_of_word(word)) for word in words(heading) if word != "is"] == [True]:  # such as is_test
        return "split"
    return next(
        (role for role, names in _HEADINGS.items() if any(re.fullmatch(names, w) for w in words(heading))), None
    )


def _columns(
    heading: list[str], rows: list[list[str]], spec: DataSpec, path: Path, names_image: Callable[[str], bool]
) -> dict[str, int]:
    """By data.columns, else by their headings, else by what they hold."""
    cells = [[row[i] for row in rows if row[i:] and row[i]] for i in range(max(map(len, [heading, *rows])))]
    files = [i for i, held in enumerate(cells) if 2 * sum(map(names_image, held)) > len(held)]
    splits = [i for i, held in enumerate(cells) if 2 * sum(bool(split_of_word(fold(c))) for c in held) > len(held)]
    columns, folded, given = {}, list(map(fold, heading)), spec.columns or {}
    only_files = spec.kind == "cases"  # any other label column is left to the task
    if only_files and "image" in folded:  # the ids that --write gives look like files
        files = [i for i in files if folded[i : i + 1] not in (["case"], ["group"])]
    for role, value in given.items():
        for place, name in enumerate(map(str, value if isinstance(value, list) else [value])):
            if fold(name) not in folded:
                raise InputError(
                    f"data.columns.{role} is {name}, but the headings in {path} are: {', '.join(heading)}."
                )
            further = f"label:{name.split(':')[-1]}" if role == "label" else f"{role}:{place + 1}" if place else role
            if role == "label" and only_files and (isinstance(value, list) or folded.index(fold(name)) not in files):
                continue
            columns[further if isinstance(value, list) else role] = folded.index(fold(name))
    for place, name in enumerate(heading):
        found = re.fullmatch(r"(?i)(image|label) *: *(.+)", name, re.S)
        if found and fold(found[1]) not in given and (place in files or not only_files):
            columns[f"{fold(found[1])}:{found[2]}"] = place
    if any(role.startswith("label:") for role in columns):  # then no other column is the label
        columns["label"] = next(place for role, place in columns.items() if role.startswith("label:"))
    if "image" not in (*folded, *columns) and (first := next((r for r in columns if r.startswith("image:")), None)):
        columns["image"] = columns.pop(first)
    for role in _HEADINGS:
        named = [i for i, name in enumerate(heading) if _role(name) == role and i not in columns.values()]
        fitting = [i for i in named if i in (splits if role == "split" else files)]
        if fitting or role == "image" or (only_files and role != "split"):
            named = fitting
        if role not in columns and len(named) > 1:
            _refuse_multilabel([heading[i] for i in named if role == "label" and is_binary(cells[i])], path)
            names = [heading[i] for i in named]
            each = {"image": "channel", "label": "class"}.get(role)
            raise InputError(
                f"{path} has several columns that may be the {role}: {', '.join(names)}. Choose one with "
                f"data.columns.{role}={names[0]}." + f" With [{','.join(names)}], each is a {each}." * bool(each)
            )
        columns |= {role: named[0]} if named and role not in columns else {}
    anything = [] if only_files else list(range(len(cells)))
    for role, fitting in (("image", files), ("split", splits), ("label", files), ("label", anything)):
        free = [i for i in fitting if i not in columns.values() and cells[i]]
        if role not in columns and (len(free) == 1 or (free and role == "image")):
            columns[role] = free[0]
    if "image" in columns and "label" not in columns:
        free = [i for i, held in enumerate(cells) if held and i not in columns.values()]
        if only_files and set(free).isdisjoint(files):
            return columns
        if not only_files:
            _refuse_multilabel([heading[i] if heading[i:] else str(i + 1) for i in free if is_binary(cells[i])], path)
    if missing := [role for role in ("image", "label") if role not in columns]:
        raise InputError(
            f"It is unclear which column of {path} holds the {missing[0]}. Name it with data.columns.{missing[0]}."
        )
    return columns


def _refuse_multilabel(binary_columns: list[str], path: Path) -> None:
    if len(binary_columns) > 1:
        raise TargetError(
            f"{path} has several columns of 0 and 1 ({some(binary_columns, 8)}), and none of masks or class names. "
            f"data.columns.label={binary_columns[0]} takes one of them for the class."
        )
