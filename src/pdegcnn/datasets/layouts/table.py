"""Parses a CSV as any spreadsheet saves it: finds its separator, its heading and the role of each column."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from pdegcnn.datasets.files.listing import SCANS, SUFFIXES, normalize_name, suffix
from pdegcnn.datasets.layouts.splits import split_of_word, words
from pdegcnn.datasets.notes import list_in_words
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
    """Returns whether a cell looks like the path of an image or a volume."""
    return suffix(cell) in SUFFIXES or suffix(cell) in SCANS or cell.startswith(("./", "../"))


def is_binary(cells: Iterable[str]) -> bool:
    """Returns whether a column holds only 0 and 1, or words for them. Empty cells and -1 stand for unknown."""
    values = set(cells) - {""}
    return bool(values) and all(_BINARY.fullmatch(value) for value in values)


def read_rows(text: str, path: Path, spec: DataSpec, is_file: Callable[[str], bool] = names_image) -> dict[int, Row]:
    """Returns the rows below the heading, by line number. `is_file` says whether a cell names an image."""
    given = spec.columns or {}
    if not isinstance(given, Mapping) or not set(given) <= set(_HEADINGS):
        raise InputError(f"data.columns maps {', '.join(_HEADINGS)} to headings, as in data.columns.label=grade.")
    tables = [_cells(text, separator, path) for separator in ",;\t|"]
    rows = max(tables, key=lambda rows: sum(len(row) > 1 and any(map(is_file, row)) for row in rows.values()))
    first = next((line for line, row in rows.items() if sum(map(bool, row)) > 1 and any(map(is_file, row))), None)
    if first is None and spec.kind == "cases":  # a list of images alone
        first = next((line for line, row in rows.items() if any(map(is_file, row))), None)
    if first is None:
        raise InputError(f"{path} has no row with an image file and its label, as in images/a.png,masks/a.png,train.")
    above = [row for line, row in rows.items() if line < first and sum(map(bool, row)) > 1]
    heading = max(reversed(above), key=lambda row: len(set(map(_role, row)) - {None}), default=[])
    start = max((line for line, row in rows.items() if row == heading and line < first), default=first - 1)
    body = {line: row for line, row in rows.items() if line > start and row != heading}
    columns = _columns(heading, list(body.values()), spec, path, is_file)
    if not heading and spec.kind == "cases":
        heading = [f"column {number}" for number in range(1, len(rows[first]) + 1)]
    others = [(name, i) for i, name in enumerate(heading) if name and i not in columns.values()]
    if spec.kind == "cases" and len(dict(others)) < len(others):
        raise InputError(f"{path} has several columns with one heading: {', '.join(heading)}. Rename them.")
    columns |= {OTHER + name: i for name, i in others}
    return {line: {role: "".join(row[i : i + 1]) for role, i in columns.items()} for line, row in body.items()}


def _cells(text: str, separator: str, path: Path) -> dict[int, list[str]]:
    """Returns the stripped cells of each row that is not empty, by line number."""
    reader = csv.reader(io.StringIO(text.rstrip("\x1a\0"), newline=""), delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [re.sub(r"^[\s\u200b\ufeff]+|[\s\u200b]+$", "", cell) for cell in row]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: line {reader.line_num}: {error}") from None
    return {line: row for line, row in rows.items() if any(row)}


def _role(heading: str) -> str | None:
    """Returns the role that a heading suggests, if any."""
    said = [word for word in words(heading) if word != "is"]
    if len(said) == 1 and split_of_word(said[0]):  # such as is_test
        return "split"
    return next((role for role, pattern in _HEADINGS.items() if any(re.fullmatch(pattern, w) for w in said)), None)


def _columns(
    heading: list[str], rows: list[list[str]], spec: DataSpec, path: Path, is_file: Callable[[str], bool]
) -> dict[str, int]:
    """Returns the index of each role's column: by data.columns, else by its heading, else by what it holds."""
    cells = [[row[i] for row in rows if row[i:] and row[i]] for i in range(max(map(len, [heading, *rows])))]
    titles = [*heading, *(f"column {i + 1}" for i in range(len(heading), len(cells)))]

    def mostly(test: Callable[[str], object]) -> list[int]:
        return [i for i, column in enumerate(cells) if 2 * sum(bool(test(cell)) for cell in column) > len(column)]

    files = mostly(is_file)
    fitting = {
        "image": files,
        "label": files,
        "fov": files,
        "split": mostly(lambda cell: split_of_word(normalize_name(cell))),
    }
    for_task = spec.kind == "cases"  # then a label column that holds no files is left to the task
    if for_task:
        # A count of 7 is not the file 7.png, and the ids that --write gives only look like files.
        paths = files if spec.labels else mostly(names_image)
        fitting["label"] = fitting["fov"] = [i for i in paths if normalize_name(titles[i]) not in ("case", "group")]
    columns = _stated_columns(heading, spec.columns or {}, path)
    if for_task:
        columns = {role: i for role, i in columns.items() if not role.startswith("label") or i in fitting["label"]}

    def free(indices: Iterable[int]) -> list[int]:
        return [i for i in indices if i not in columns.values()]

    for role in _HEADINGS:
        named = free(i for i, name in enumerate(heading) if _role(name) == role)
        suitable = [i for i in named if i in fitting[role]]
        if suitable or role == "image" or (for_task and role != "split"):
            named = suitable
        if role not in columns and len(named) > 1:
            _refuse_multilabel([titles[i] for i in named if role == "label" and is_binary(cells[i])], path)
            raise InputError(_ambiguity(role, [titles[i] for i in named], path))
        if role not in columns and named:
            columns[role] = named[0]
    filled = [i for i, column in enumerate(cells) if column]
    by_content = [(role, fitting[role]) for role in ("image", "split", "label")]
    for role, candidates in by_content if for_task else [*by_content, ("label", filled)]:
        unused = free(candidates)
        if role not in columns and (len(unused) == 1 or (unused and role == "image")):
            columns[role] = unused[0]

    if "image" in columns and "label" not in columns and not for_task:
        _refuse_multilabel([titles[i] for i in free(filled) if is_binary(cells[i])], path)
    needed = ["image"] if for_task and not free(fitting["label"]) else ["image", "label"]
    for role in needed:
        if role not in columns:
            raise InputError(
                f"It is unclear which column of {path} holds the {role}. Name it with data.columns.{role}."
            )
    return columns


def _stated_columns(heading: list[str], given: Mapping[str, object], path: Path) -> dict[str, int]:
    """Returns the columns that data.columns names, and those with headings such as image:2 and label:liver."""
    columns, folded = {}, list(map(normalize_name, heading))
    for role, value in given.items():
        for number, name in enumerate(map(str, value if isinstance(value, list) else [value]), 1):
            if normalize_name(name) not in folded:
                raise InputError(
                    f"data.columns.{role} is {name}, but the headings in {path} are: {', '.join(heading)}."
                )
            if role == "label" and isinstance(value, list):
                key = f"label:{name.split(':')[-1]}"
            else:
                key = role if number == 1 else f"{role}:{number}"
            columns[key] = folded.index(normalize_name(name))
    for index, name in enumerate(heading):
        found = re.fullmatch(r"(?i)(image|label) *: *(.+)", name, re.S)
        if found and normalize_name(found[1]) not in given:
            columns[f"{normalize_name(found[1])}:{found[2]}"] = index
    if classes := [key for key in columns if key.startswith("label:")]:  # then no other column is the label
        columns["label"] = columns[classes[0]]
    channels = [key for key in columns if key.startswith("image:")]
    if channels and "image" not in folded and "image" not in columns:
        columns["image"] = columns.pop(channels[0])
    return columns


def _ambiguity(role: str, headings: list[str], path: Path) -> str:
    """Returns the message for several columns that may have one role."""
    message = (
        f"{path} has several columns that may be the {role}: {', '.join(headings)}. Choose one with "
        f"data.columns.{role}={headings[0]}."
    )
    if each := {"image": "channel", "label": "class"}.get(role):
        message += f" With [{','.join(headings)}], each is a {each}."
    return message


def _refuse_multilabel(binary_columns: list[str], path: Path) -> None:
    if len(binary_columns) > 1:
        raise TargetError(
            f"{path} has several columns of 0 and 1 ({list_in_words(binary_columns, 8)}), and none of masks or "
            f"class names. data.columns.label={binary_columns[0]} takes one of them for the class."
        )
