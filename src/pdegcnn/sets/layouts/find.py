"""The layout of whatever data.root names."""

from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from pdegcnn.errors import InputError
from pdegcnn.sets.cases import Layout
from pdegcnn.sets.files.archives import arrays_of, dimensions_of, is_archive
from pdegcnn.sets.files.decode import decode
from pdegcnn.sets.files.listing import SUFFIXES_FOR, list_files, relative, shared_start, stem
from pdegcnn.sets.files.text import decodings
from pdegcnn.sets.layouts.classes import find_classes
from pdegcnn.sets.layouts.content import look_like_masks
from pdegcnn.sets.layouts.manifest import read_manifest
from pdegcnn.sets.layouts.medmnist import read_archive
from pdegcnn.sets.layouts.pairs import find_pairs
from pdegcnn.sets.layouts.roles import role_named
from pdegcnn.sets.layouts.splits import SplitNames, is_plain, split_by_file_name
from pdegcnn.sets.layouts.table import read_rows
from pdegcnn.sets.notes import WARNING, some
from pdegcnn.sets.spec import TASKS, DataSpec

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
}


def find_layout(spec: DataSpec) -> Layout:
    spec = spec if spec.root else spec.anchored()
    root, names = _root(spec), SplitNames(spec.splits)
    if is_archive(root):
        layout = read_archive(root, spec)
    elif root.is_file():
        layout = read_manifest(root, spec, names)
        masks = TASKS[spec.kind] == "segmentation"
        if any(case.category if masks else case.label for case in layout.cases):
            held, config = ("class names", f"{spec.family}/cde4") if masks else ("files", f"{spec.family}/cde6")
            raise InputError(f"The labels in {root} are {held}. Use {config}, or choose with data.columns.label.")
    else:
        layout = (find_classes if spec.kind == "classes" else find_pairs)(root, spec, names)
        split_by_file_name(layout, names)
        _note_splits(layout, names)
    names.check_used()
    return layout


def guess_dimensions(spec: DataSpec) -> int:
    """Whether data.root holds images or volumes. TIFFs are volumes only if none of a few has the pages of an image."""
    root = _root(spec)
    if is_archive(root):
        return 3 if any(dimensions_of(a) == 3 for key, a in arrays_of(root).items() if key.endswith("_images")) else 2
    if root.is_file():
        files = [
            path
            for e in read_manifest(root, spec, SplitNames(spec.splits)).cases
            for path in (e.image, e.label)
            if path
        ]
    else:
        files = list_files(root, SUFFIXES_FOR[2] | SUFFIXES_FOR[3])
    if 3 * sum(".nii" in path.name.lower() for path in files) > len(files):  # the rest may be previews
        return 3
    try:
        grids = [decode(path, 3).grid for path in (*files[:2], *files[-2:])]
    except InputError:
        return 2
    return 3 if grids and all(grid and grid.shape[0] >= _FEWEST_SLICES for grid in grids) else 2


def guess_kind(spec: DataSpec) -> str:
    """Whether data.root holds masks or classes."""
    root, names = _root(spec), SplitNames(spec.splits)
    if is_archive(root):
        return "classes"
    if root.is_file():
        return "classes" if any(case.category for case in read_manifest(root, spec, names).cases) else "masks"
    if spec.labels or any(case.label for case in find_pairs(root, spec, names).cases):
        return "masks"
    classes: dict[str, list[Path]] = defaultdict(list)
    for case in find_classes(root, spec, names).cases:
        if case.category:
            classes[case.category].append(case.image)
    # Folders with the same names in them, of which only some hold masks, are a layout that needs its keys.
    parallel = len({frozenset(map(stem, paths)) for paths in classes.values()}) == 1
    unclear = parallel and len({look_like_masks(paths, spec.dimensions) for paths in classes.values()}) > 1
    return "classes" if len(classes) > 1 and "image" not in map(role_named, classes) and not unclear else "masks"


def _root(spec: DataSpec) -> Path:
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
    for depth in range(3):
        found = {path.parent.parent for path in root.glob("*/" * (depth + 1) + "1st_manual")}
        found = {folder for folder in found if "__MACOSX" not in folder.parts}
        if len(found) > 1:
            raise InputError(f"data.root holds several copies of DRIVE: {', '.join(map(str, sorted(found)))}.")
        if found and any(SplitNames()(path.name) == "train" for path in next(iter(found)).iterdir()):
            return found.pop()
    raise InputError(f"There is no DRIVE in {root}. {_DRIVE} For other images, use folder/cde6.")


def _note_splits(layout: Layout, names: SplitNames) -> None:
    folders = {part for case in layout.cases for part in relative(case.image, layout.root).split("/")[:-1]}
    categories = {case.category for case in layout.cases}
    loose = [
        name for name in sorted(folders - categories) if names(name) and not is_plain(name) and not names.settled(name)
    ]
    if len(layout.splits) > 1 and loose:
        layout.notes.append(f"The split goes by the folders {some(loose)}. data.splits.{loose[0]}=none undoes one.")
    if list(layout.splits) == ["train"]:
        parts = Counter(case.image.parent for case in layout.cases if case.label)
        if 1 < len(parts) < 4 and min(parts.values()) > 1 and not names.given:
            tails = [path.parts[len(shared_start([path.parts for path in parts])) :] for path in parts]
            pooled = sorted({tail[0] for tail in tails if tail})
            layout.notes.append(
                f"The images in {some(pooled)} are pooled. If one is a split, say so: data.splits.{pooled[-1]}=test."
            )
        for path in list_files(layout.root, (".csv", ".tsv"))[:8]:
            with suppress(InputError):
                if any(
                    row.get("split") for row in read_rows(next(iter(decodings(path).values())), path, None).values()
                ):
                    layout.notes.append(
                        f"{WARNING}{relative(path, layout.root)} gives a split, which counts only if data.root names "
                        "that file."
                    )
