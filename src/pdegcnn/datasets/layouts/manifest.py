"""Reads a dataset from a CSV that has a row for each case."""

import glob
import os
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pdegcnn.datasets.cases import Case, Layout, path_from
from pdegcnn.datasets.files.finding import images_among
from pdegcnn.datasets.files.listing import list_files, normalize_name, stem
from pdegcnn.datasets.files.text import decodings
from pdegcnn.datasets.layouts.roles import role_named
from pdegcnn.datasets.layouts.splits import IGNORE, SplitNames
from pdegcnn.datasets.layouts.table import OTHER, Row, names_image, read_rows
from pdegcnn.datasets.notes import WARNING, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.errors import InputError, TargetError


@dataclass
class _Files:
    """Finds the files of one role. A cell names one by its path from `folder`, or by its name alone."""

    folder: Path
    role: str

    @cached_property
    def _index(self) -> dict[str, set[Path]]:
        files, index = list_files(self.folder, None), dict[str, set[Path]]()
        for path in {*images_among(files, 2), *images_among(files, 3)}:
            for name in (path.name, stem(path), path_from(self.folder, path.with_name(stem(path)))):
                index.setdefault(_lookup_key(name), set()).add(path)
        return index

    def named(self, cell: str) -> list[Path]:
        """Returns the files with that name or stem, preferring those in a folder that is named after the role."""
        found = sorted(self._index.get(_lookup_key(cell), ()))
        roles = ("label", "mask") if self.role == "label" else (self.role,)
        return [path for path in found if role_named(path.parent.name) in roles] or found

    def matching(self, cell: str) -> list[Path]:
        """Returns the files that a cell names. A * stands for any text, and brackets are not special."""
        if "*" not in cell:
            return [self.locate(cell)]
        pattern = "*".join(map(glob.escape, cell.replace("\\", "/").split("*")))
        found = (Path(os.path.normpath(self.folder / name)) for name in glob.glob(pattern, root_dir=self.folder))  # noqa: PTH207 (it may be absolute)
        if files := sorted(path for path in found if names_image(path.name)):
            return files
        raise InputError(f"nothing matches {cell} in {self.folder}")

    def locate(self, cell: str) -> Path:
        """Returns the one file that a cell names, or raises."""
        for spelling in (cell, *(unicodedata.normalize(form, cell.replace("\\", "/")) for form in ("NFC", "NFD"))):
            path = self.folder / spelling
            if os.path.exists(path) and (names_image(cell) or path.is_file()):  # noqa: PTH110 (Path's raises for a long name)
                return Path(os.path.normpath(path))
        found = self.named(cell)
        if len(found) == 1:
            return found[0]
        candidates = list_in_words(path_from(self.folder, path) for path in found)
        problem = f"{cell} may be {candidates}" if found else f"there is no {cell}"
        key = {"image": "images", "label": "labels"}.get(self.role, self.role)
        raise InputError(f"{problem} in {self.folder}, where data.{key} can name a folder")


def _lookup_key(name: str) -> str:
    """Normalises a name for look-up. A spreadsheet turns 007 into 7."""
    return name.lstrip("0") if name.isdigit() else normalize_name(name.replace("\\", "/").removeprefix("./"))


def read_manifest(path: Path, spec: DataSpec, names: SplitNames) -> Layout:
    """Returns the CSV's cases. If it is not Unicode, the code page is one under which its files exist."""
    files = {
        role: _Files(path.parent / folder if folder and folder != "none" else path.parent, role)
        for role, folder in {"image": spec.images, "label": spec.labels, "fov": spec.fov}.items()
    }
    texts, layouts = decodings(path, spec.encoding), dict[str, Layout]()
    for encoding, text in texts.items():
        try:
            rows = read_rows(text, path, spec)
        except TargetError:
            raise
        except InputError:  # the names may lack their extensions
            rows = read_rows(text, path, spec, lambda cell: names_image(cell) or bool(files["image"].named(cell)))
        layouts[encoding] = _layout(rows, path, files, names, spec)
        if not layouts[encoding].problems:
            break
    encoding = min(layouts, key=lambda name: len(layouts[name].problems))
    layout = layouts[encoding]
    guessed = sorted({case.category for case in layout.cases if case.category and not case.category.isascii()})
    if len(texts) > 1 and guessed:
        layout.notes.append(
            f"{WARNING}{path.name} is not Unicode. As {encoding} it has the classes {list_in_words(guessed)} "
            "(data.encoding)."
        )
    return layout


def _layout(rows: dict[int, Row], path: Path, files: dict[str, _Files], names: SplitNames, spec: DataSpec) -> Layout:
    """Returns the cases of the rows. A row that cannot be used becomes a problem."""
    layout = Layout(path.parent, complete=True, consulted={path})
    if spec.kind == "cases":
        if spec.labels == "none":
            rows = {line: {k: v for k, v in row.items() if not k.startswith("label")} for line, row in rows.items()}
        layout.needs_labels = any("label" in row for row in rows.values())
        rows = {line: {"label": ""} | row for line, row in rows.items()}
    # Without extensions, only its other cells tell the row of a missing image from a remark.
    count_all = not layout.needs_labels and not any(names_image(row["image"]) for row in rows.values())
    skipped = [line for line, row in rows.items() if _is_remark(row, files["image"], count_all)]
    rows = {line: row for line, row in rows.items() if line not in skipped}
    if spec.folds and not names.given and all(row.get("split", "").isdigit() for row in rows.values()):
        rows = {line: row | {"split": "", f"{OTHER}fold": row["split"]} for line, row in rows.items()}

    lines, repeats = _add_cases(layout, rows, path, files, names, spec.kind)
    folds = {case: int(cell) for case, cell in layout.columns.get("fold", {}).items() if cell.isdecimal()}
    first_fold = min(folds.values(), default=0)
    layout.folds = {case: number - first_fold for case, number in folds.items()}
    test = layout.splits.get("test", [])
    if any(case.labelled for case in test):  # only a whole test split may lack labels
        layout.problems += [f"{path}, line {lines[c]}: {c.image.name} has no label" for c in test if not c.labelled]
        layout.splits["test"] = [case for case in test if case.labelled]
    if not folds and {row.get("split") for row in rows.values()} == {""}:
        layout.notes.append(f"The split column of {path.name} is empty, so the split is drawn at random.")
    if skipped := sorted(skipped + repeats):
        layout.notes.append(f"Passed over in {path.name}, as a remark or a repeat: line {list_in_words(skipped)}.")
    for cases in layout.splits.values():  # so that what is held out does not depend on how the sheet is sorted
        cases.sort(key=lambda case: case.image)
    return layout


def _add_cases(
    layout: Layout, rows: dict[int, Row], path: Path, files: dict[str, _Files], names: SplitNames, kind: str
) -> tuple[dict[Case, int], list[int]]:
    """Adds each row's case and cells to the layout. Returns each case's line, and the lines that repeat another."""
    label_files = kind == "cases" or _are_masks(list(rows.values()), files)
    has_splits = any(row.get("split") for row in rows.values())
    ids = [row.get(f"{OTHER}case", "") for row in rows.values()]
    has_ids = len(set(ids)) == len(ids) and all(f"{OTHER}group" in row for row in rows.values())  # as --write has them
    seen: dict[Path, tuple[int, tuple]] = {}
    lines, repeats = {}, []
    for (line, row), case_id in zip(rows.items(), ids, strict=True):
        cells = {key.removeprefix(OTHER): _unescape_formula(cell) for key, cell in row.items() if key.startswith(OTHER)}
        try:
            split = _split(row["split"], names) if has_splits else "train"
            if split == IGNORE:
                continue
            case = _case(row, files, label_files, _unescape_formula(case_id) if has_ids else "")
            if not layout.is_usable(case) and split != "test":
                raise InputError(f"{row['image']} has no label")
            if kind == "cases" and len(case.masks) > 1:
                raise InputError(f"{row['image']} has several target files")
            content = split, case, cells if kind == "cases" else None
            first_line, first_content = seen.setdefault(case.image, (line, content))
            if content != first_content:
                raise InputError(f"{row['image']} has another label or split in line {first_line}")
        except InputError as error:
            layout.problems.append(f"{path}, line {line}: {error}")
            roles = [role for role in files if row.get(role) and (label_files or role == "image")]
            layout.unpaired.append((row.get("split", ""), {role: files[role].folder / row[role] for role in roles}))
            continue
        if line != first_line:
            repeats.append(line)
            continue
        layout.add(split, case)
        lines[case] = line
        for heading, cell in cells.items():
            layout.columns.setdefault(heading, {})[case] = cell
    return lines, repeats


def _is_remark(row: Row, images: _Files, count_all: bool) -> bool:
    """Returns whether a row names no image and has a single cell. `count_all` includes the other columns."""
    cells = [cell for role, cell in row.items() if cell and (count_all or not role.startswith(OTHER))]
    return len(cells) < 2 and not any(map(names_image, cells)) and not (row["image"] and images.named(row["image"]))


def _are_masks(rows: list[Row], files: dict[str, _Files]) -> bool:
    """Returns whether the labels are files. Without extensions they are if all differ, and most name another file."""
    labelled = [row for row in rows if row["label"]]
    cells = [row["label"] for row in labelled]
    if any(map(names_image, cells)) or any(role.startswith("label:") for row in rows[:1] for role in row):
        return True
    if len(set(cells)) < len(cells):  # class names recur, even if they are numbers
        return False
    pairs = ((files["label"].named(row["label"]), files["image"].named(row["image"])) for row in labelled)
    return 2 * sum(bool(mask) and mask != image for mask, image in pairs) > len(cells)


def _split(cell: str, names: SplitNames) -> str:
    if split := names(cell) or (IGNORE if normalize_name(cell) == IGNORE else None):
        return split
    if not cell:
        raise InputError("the split is empty, though other rows have one")
    folds = ", or set data.folds if it is a fold" if cell.isdigit() else ""
    raise InputError(
        f"'{cell}' is not train, validation or test. Say which it is, as in data.splits.{cell}=test{folds}"
    )


def _case(row: Row, files: dict[str, _Files], masks: bool, name: str) -> Case:
    """Returns a row's case, whose label is a file if `masks` is set, and else a class name."""
    cells = [row["image"], *(cell for role, cell in row.items() if role.startswith("image:"))]
    if not all(cells):
        raise InputError("the image is missing" if not cells[0] else f"a channel of {cells[0]} is missing")
    image, *more = map(files["image"].locate, cells)
    if not masks:
        return Case(
            image,
            more=tuple(more),
            category=unicodedata.normalize("NFC", _unescape_formula(row["label"])) or None,
            name=name,
        )
    classes = {role.removeprefix("label:"): cell for role, cell in row.items() if role.startswith("label:") and cell}
    parts = tuple((name, path) for name, cell in classes.items() for path in files["label"].matching(cell))
    fov = files["fov"].locate(row["fov"]) if row.get("fov") else None
    if parts or not row["label"]:
        return Case(image, parts[0][1] if parts else None, fov, tuple(more), parts=parts, name=name)
    label, *more_labels = files["label"].matching(row["label"])
    return Case(image, label, fov, tuple(more), more_labels=tuple(more_labels), name=name)


def escape_formula(cell: str) -> str:
    """Puts a ' before a cell that a spreadsheet would take for a formula."""
    return f"'{cell}" if re.match(r"'*([=+@]|-\D)", cell) else cell


def _unescape_formula(cell: str) -> str:
    return cell[1:] if re.match(r"'+([=+@]|-\D)", cell) else cell
