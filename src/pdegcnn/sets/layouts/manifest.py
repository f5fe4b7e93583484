"""A set that a CSV describes: a row for each image, with its label and perhaps its split."""

import os
import unicodedata
from pathlib import Path

from pdegcnn.errors import InputError
from pdegcnn.sets.cases import Case, Layout
from pdegcnn.sets.files.text import decodings
from pdegcnn.sets.layouts.splits import IGNORE, SplitNames
from pdegcnn.sets.layouts.table import OTHER, Row, names_image, read_rows
from pdegcnn.sets.notes import WARNING, some
from pdegcnn.sets.spec import DataSpec


def read_manifest(path: Path, spec: DataSpec, names: SplitNames) -> Layout:
    """A file that is not Unicode is read in the code page under which the files that it names exist."""
    texts = decodings(path, spec.encoding)
    layouts: dict[str, Layout] = {}
    for encoding, text in texts.items():
        layouts[encoding] = _layout(read_rows(text, path, spec.columns), path, spec, names)
        if not layouts[encoding].problems:
            break
    encoding = min(layouts, key=lambda name: len(layouts[name].problems))
    layout = layouts[encoding]
    guessed = sorted({case.category for case in layout.cases if case.category and not case.category.isascii()})
    if len(texts) > 1 and guessed:
        layout.notes.append(
            f"{WARNING}{path.name} is not Unicode. As {encoding} it has the classes {some(guessed)} (data.encoding)."
        )
    return layout


def _layout(rows: dict[int, Row], path: Path, spec: DataSpec, names: SplitNames) -> Layout:
    layout = Layout(path.parent, complete=True)
    remarks = [
        line
        for line, row in rows.items()
        if not (row["image"] and row["label"]) and not any(map(names_image, row.values()))
    ]
    rows = {line: row for line, row in rows.items() if line not in remarks}
    masks = any(names_image(row["label"]) for row in rows.values())
    divided = any(row.get("split") for row in rows.values())
    seen: dict[Path, tuple[int, str, Case]] = {}
    for line, row in rows.items():
        try:
            split = _split(row["split"], names) if divided else "train"
            if split == IGNORE:
                continue
            case = _case(row, path.parent, spec, masks)
            if not case.labelled and split != "test":
                raise InputError(f"{row['image']} has no label")
            earlier, *same = seen.setdefault(case.image, (line, split, case))
            if same != [split, case]:
                raise InputError(f"{row['image']} has another label or split in line {earlier}")
        except InputError as error:
            layout.problems.append(f"{path}, line {line}: {error}")
            continue
        if earlier == line:
            layout.add(split, case)
            for heading in filter(lambda key: key.startswith(OTHER), row):
                layout.columns.setdefault(heading.removeprefix(OTHER), {})[case] = row[heading]
        else:
            remarks.append(line)
    if len({case.labelled for case in layout.splits.get("test", [])}) > 1:
        bare = [case.image for case in layout.splits["test"] if not case.labelled]
        layout.problems += [f"{path}, line {seen[image][0]}: {image.name} has no label" for image in bare]
        layout.splits["test"] = [case for case in layout.splits["test"] if case.labelled]
    if not divided and any("split" in row for row in rows.values()):
        layout.notes.append(f"The split column of {path.name} is empty, so the split is drawn at random.")
    if remarks:
        layout.notes.append(f"Passed over in {path.name}, as a remark or a repeat: line {some(sorted(remarks))}.")
    for cases in layout.splits.values():  # so that what is held out does not depend on how the sheet is sorted
        cases.sort(key=lambda case: case.image)
    return layout


def _split(cell: str, names: SplitNames) -> str:
    if split := names(cell):
        return split
    if not cell:
        raise InputError("the split is empty, though other rows have one")
    raise InputError(f"'{cell}' is not train, validation or test. Say which it is, as in data.splits.{cell}=test")


def _case(row: Row, folder: Path, spec: DataSpec, masks: bool) -> Case:
    def locate(role: str, below: str | None) -> Path | None:
        if not (cell := row.get(role)):
            return None
        for form in (cell, *(unicodedata.normalize(form, cell.replace("\\", "/")) for form in ("NFC", "NFD"))):
            if os.path.isfile(found := folder / (below or "") / form):  # noqa: PTH113 (Path's raises for a long name)
                return Path(os.path.normpath(found))
        key = {"image": "images", "label": "labels"}.get(role, role)
        raise InputError(f"there is no {cell} in {folder / (below or '')}, where data.{key} can name a folder")

    if (image := locate("image", spec.images)) is None:
        raise InputError("the image is missing")
    if masks:
        return Case(image, locate("label", spec.labels), locate("fov", spec.fov))
    return Case(image, category=unicodedata.normalize("NFC", row["label"]) or None)
