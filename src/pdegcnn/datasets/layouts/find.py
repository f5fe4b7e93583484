"""Finds the cases in whatever data.root names: a folder, a CSV or an npz."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from pdegcnn.datasets.cases import Layout, path_from
from pdegcnn.datasets.files.archives import arrays_of, dimensions_of, is_archive
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.finding import images_among, is_flat
from pdegcnn.datasets.files.listing import SUFFIXES, list_files, relative, shared_start, suffix
from pdegcnn.datasets.layouts.class_names import read_class_lists, read_segment_names
from pdegcnn.datasets.layouts.classes import find_classes, why_not_classes
from pdegcnn.datasets.layouts.description import read_description
from pdegcnn.datasets.layouts.manifest import read_manifest
from pdegcnn.datasets.layouts.medmnist import read_archive
from pdegcnn.datasets.layouts.pairs import find_pairs, refuse_parallel_folders
from pdegcnn.datasets.layouts.roles import PATIENT
from pdegcnn.datasets.layouts.splits import SplitNames, is_plain, split_by_file_name
from pdegcnn.datasets.layouts.unused import ANNOTATION, UNREAD, note_unused_files
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.datasets.rules import Rules
from pdegcnn.datasets.spec import MASK_KINDS, DataSpec
from pdegcnn.errors import InputError, TargetError

_FEWEST_SLICES = 8
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
_DRIVE = (
    "DRIVE is free for research after registration at https://drive.grand-challenge.org. Unpack it so that "
    "FOLDER/training/images exists, and pass data.root=FOLDER. `pdegcnn demo` needs no data."
)
_DIRECTIONS = {
    "drive": _DRIVE,
    "masks": "Give a folder of images and masks, or a CSV file that lists them, with data.root=FOLDER.",
    "classes": "Give a folder that has one folder a class, or a CSV file of images and classes, with data.root=FOLDER.",
    "cases": "Give a folder of images, or a CSV file that lists them, with data.root=FOLDER.",
}


def find_layout(spec: DataSpec, rules: Rules = Rules()) -> Layout:  # noqa: B008 (it is frozen)
    """Returns the cases in data.root, with the splits that the dataset brings. Only a few files are decoded."""
    spec = spec if spec.root else spec.anchored()
    root, names, masks = _root(spec), SplitNames(spec.splits), spec.kind in MASK_KINDS
    if is_archive(root):
        return read_archive(root, spec)
    if root.is_file():
        layout = read_manifest(root, spec, names)
        if spec.kind != "cases" and any(case.category if masks else case.label for case in layout.cases):
            held, config = ("class names", f"{spec.family}/cde4") if masks else ("files", f"{spec.family}/cde6")
            raise TargetError(f"The labels in {root} are {held}. Use {config}, or choose with data.columns.label.")
    else:
        layout = _read_folder(root, spec, names, rules)
    if masks:
        if rules.use_segment_names:
            read_segment_names(layout)
        read_description(layout, rules, use_lists=spec.lists != "none" and root.is_dir())
        read_class_lists(layout)
    if root.is_dir():
        _note_splits(layout, names)
    names.check_used()
    note_unused_files(layout, spec, root if root.is_dir() else None)
    shapes = layout.unused.get(ANNOTATION)
    if masks and shapes and not any(case.labelled for case in layout.cases):
        raise InputError(
            f"The labels in {root} are polygons or boxes ({list_in_words(shapes)}), but masks are needed. Export the "
            "annotations as one mask image for each image, such as masks/a.png for images/a.jpg."
        )
    return layout


def _read_folder(root: Path, spec: DataSpec, names: SplitNames, rules: Rules) -> Layout:
    layout = find_classes(root, spec, names) if spec.kind == "classes" else find_pairs(root, spec, names, rules)
    if joined := [relative(path, root) for case in layout.cases for path in case.more_labels]:
        layout.notes.append(
            f"Further objects, which are added to their image's mask: {list_in_words(joined)} (data.labels)."
        )
    if not any(case.labelled for case in layout.cases):
        table = _only_table(root, spec, names)
        if table and spec.kind == "cases":
            return table
    if not layout.needs_labels and not spec.labels and not spec.images:
        refuse_parallel_folders(layout)
    split_by_file_name(layout, names)
    return layout


def _only_table(root: Path, spec: DataSpec, names: SplitNames) -> Layout | None:
    """Returns the cases of the folder's only CSV, if that lists its images with targets.

    Raises TargetError if those are several labels for each image, and data.kind wants a mask or a class.
    """
    tables = [path for path in list_files(root, (".csv", ".tsv")) if path.parent == root]
    if len(tables) != 1:
        return None
    try:
        layout = read_manifest(tables[0], spec, names)
    except InputError as error:
        if isinstance(error, TargetError) or spec.columns:
            raise
        return None
    if not layout.cases or not (layout.columns or layout.needs_labels):
        return None
    layout.notes.append(f"The cases are those that {tables[0].name} lists.")
    return layout


def guess_dimensions(spec: DataSpec) -> int:
    """Returns 2 for images and 3 for volumes. TIFFs are volumes if all of a sample have many pages."""
    root = _root(spec)
    if is_archive(root):
        return 3 if any(dimensions_of(a) == 3 for key, a in arrays_of(root).items() if key.endswith("_images")) else 2
    if root.is_file():
        cases = read_manifest(root, replace(spec, kind="cases"), SplitNames(spec.splits)).cases
        files = [path for case in cases for path in (case.image, case.label) if path]
    else:
        files = list_files(root, None)
        files = sorted({*images_among(files, 3), *(path for path in files if suffix(path) in SUFFIXES)})
    scans = [path for path in files if suffix(path) not in SUFFIXES]
    if 3 * len(scans) > len(files):  # the rest may be previews
        return 2 if all(map(is_flat, scans[:: -(-len(scans) // 3)])) else 3
    try:
        grids = [decode(path, 3).grid for path in (*files[:2], *files[-2:])]
    except InputError:
        return 2
    return 3 if grids and all(grid and grid.shape[0] >= _FEWEST_SLICES for grid in grids) else 2


def guess_kind(spec: DataSpec) -> str:
    """Returns "masks" or "classes". In doubt it is "masks", whose error message names both."""
    root, names = _root(spec), SplitNames(spec.splits)
    if is_archive(root):
        return "classes"
    if root.is_file():
        try:
            return "classes" if any(case.category for case in read_manifest(root, spec, names).cases) else "masks"
        except TargetError:  # which the survey raises too, for a caller that knows the tasks
            return "classes"
    if spec.labels or any(case.label for case in find_pairs(root, spec, names, Rules()).cases):
        return "masks"
    layout = find_classes(root, spec, names)
    note_unused_files(layout, spec, root)
    stems = {path_from(root, case.image).rpartition(".")[0] for case in layout.cases}
    unread_labels = any(
        name.rpartition(".")[0] in stems for name in layout.unused.get(UNREAD, ())
    )  # such as a.npy for a.png
    doubted = unread_labels or ANNOTATION in layout.unused or why_not_classes(layout, spec.dimensions)
    return "classes" if len({case.category for case in layout.cases} - {None}) > 1 and not doubted else "masks"


def _root(spec: DataSpec) -> Path:
    """Checks and returns data.root, or for DRIVE the folder below it that holds the dataset."""
    directions = _DIRECTIONS[spec.kind]
    if spec.root is None:
        raise InputError(f"data.root is not set. {directions}")
    root = Path(spec.root)
    if root.is_file() and spec.kind != "drive" and root.suffix.lower() in (*_TABLES, ".npz"):
        return root
    if not root.is_dir():
        moved = "" if root.exists() else " If the data has moved, give its new place."
        raise InputError(f"data.root is {root}, which is not a folder. {directions}{moved}")
    return _find_drive(root) if spec.kind == "drive" else root


def _find_drive(root: Path) -> Path:
    for above in ("*", "*/*", "*/*/*"):
        found = {path.parent.parent for path in root.glob(f"{above}/1st_manual")}
        found = {folder for folder in found if "__MACOSX" not in folder.parts}
        if len(found) > 1:
            raise InputError(f"data.root holds several copies of DRIVE: {', '.join(map(str, sorted(found)))}.")
        if found and any(SplitNames()(path.name) == "train" for path in next(iter(found)).iterdir()):
            return found.pop()
    raise InputError(f"There is no DRIVE in {root}. {_DRIVE} For other images, use folder/cde6.")


def _note_splits(layout: Layout, names: SplitNames) -> None:
    """Notes folders that were taken for splits by a loose match, and pooled folders that may be splits."""
    folders = {part for case in layout.cases for part in relative(case.image, layout.root).split("/")[:-1]}
    categories = {case.category for case in layout.cases}
    loose = [
        name for name in sorted(folders - categories) if names(name) and not is_plain(name) and not names.settled(name)
    ]
    if len(layout.splits) > 1 and loose:
        layout.notes.append(
            f"The split goes by the folders {list_in_words(loose)}. data.splits.{loose[0]}=none undoes one."
        )
    if list(layout.splits) == ["train"]:
        parts = Counter(case.image.parent for case in layout.cases if case.label)
        if 1 < len(parts) < 4 and min(parts.values()) > 1 and not names.given and not PATIENT.search(min(parts).name):
            tails = [path.parts[len(shared_start([path.parts for path in parts])) :] for path in parts]
            pooled = sorted({tail[0] for tail in tails if tail})
            layout.notes.append(
                f"The images in {list_in_words(pooled)} are pooled. If one is a split, say so: "
                f"data.splits.{pooled[-1]}=test."
            )
