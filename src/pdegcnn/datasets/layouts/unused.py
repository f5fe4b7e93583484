"""Lists the files of a dataset that belong to no case, by what they seem to be."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pdegcnn.datasets.cases import Layout, group_by, path_from
from pdegcnn.datasets.files.itk import has_contours, is_dicom
from pdegcnn.datasets.files.listing import DICOM, SCANS, SUFFIXES, TIFF, is_clutter, list_files, suffix
from pdegcnn.datasets.files.stacks import sidecar_of
from pdegcnn.datasets.layouts.content import masks_among
from pdegcnn.datasets.layouts.roles import SOURCES, describe
from pdegcnn.datasets.layouts.splits import SplitNames
from pdegcnn.datasets.notes import WARNING, count, list_in_words
from pdegcnn.datasets.spec import DataSpec

ANNOTATION, UNREAD = "annotation file", "unread file"
_REMEDIES = {  # for the kinds that get a warning, unless keys or lists have said which files count
    ANNOTATION: "Polygons and boxes are not read: export them as masks.",
    "case table": "Its splits and groups count only if data.root names it.",
    "class list": "It is ignored: data.label_values and data.class_names name the classes.",
    UNREAD: "That format is not read. PNG, TIFF and NIfTI are.",
    "other scan": "A CSV of cases can name any of them.",
    "mask": "data.labels chooses the labels.",
    "image": "data.images chooses the images.",
}
_BY_ROLE = {"second": "second mask", "preview": "preview", "label": "mask", "mask": "mask", "fov": "mask"}
_BY_SUFFIX = {
    ANNOTATION: "roi|geojson",
    UNREAD: "np[yz]|mat|h5|hdf5|czi|nd2|lif|lsm|ims|svs|ndpi|jp2|exr|psd|heic|avif|img|mgz|mrc|raw|mp4|avi",
    "table": "[ct]sv|xlsx?",
    "georeference": "tfw|pgw|jgw|wld|prj",
}
_SHAPES = re.compile(  # COCO, LabelMe, VIA and GeoJSON; VOC, CVAT and ASAP; YOLO
    rb'"(segmentation|bbox|shapes|shape_attributes|coordinates|annotations)"\s*:|<(bndbox|polygon|polyline|Annotation)\b'
    rb"|\A\d+( +[\d.]+(e-?\d+)?){4,}(\s|\Z)"
)
_CASES = re.compile(rf"\A.*(?<![a-z])(split|fold|{'|'.join(SOURCES[:4])})|[,;\t](train|test)(ing)?\b".encode(), re.I)
_SAMPLED = 2**22  # bytes at each end of a file


def note_unused_files(layout: Layout, spec: DataSpec, below: Path | None) -> None:
    """Notes the unused files `below` a folder, or for a CSV those in the folders that it takes files from."""
    used = {path for case in layout.cases for path in (*case.images, *case.masks, case.fov) if path}
    used |= {path for _, row in layout.unpaired for path in row.values()}
    formats = set(map(suffix, used)) - DICOM  # which also holds contours
    readable, folders = {*formats, *(SUFFIXES if spec.dimensions == 2 else TIFF)}, {p.parent for p in used}
    headers = [path for path in used if suffix(path) in (".mhd", ".nhdr")]
    used |= {path.with_suffix(end) for path in headers for end in (".raw", ".zraw", ".raw.gz")}
    if spec.dimensions == 3:
        used |= set(filter(None, (sidecar_of(path) for path in used if suffix(path) in TIFF)))
    used |= layout.consulted
    beside = (path for folder in sorted(folders) for path in sorted(folder.glob("*")) if not is_clutter(path.name))
    paths = list_files(below, None) if below else filter(Path.is_file, beside)
    unused = [path for path in paths if path not in used and not (path.parent in used and is_dicom(path))]
    kinds = _kinds(unused, layout.root, spec.dimensions, readable)
    chosen = not below or spec.images or spec.labels or spec.splits or layout.complete
    for kind, files in sorted(group_by(unused, kinds.__getitem__).items()):
        layout.unused[kind] = names = [path_from(layout.root, path) for path in files]
        remedy = "" if chosen else _REMEDIES.get(kind, "")
        start = f"{WARNING}unused" if remedy else "Unused"
        layout.notes.append(
            f"{start}: {count(len(files), kind)} ({list_in_words(_places(names), 5)}). {remedy}".rstrip()
        )


def _kinds(paths: list[Path], root: Path, dimensions: int, readable: set[str]) -> dict[Path, str]:
    """Tells what each file is by its name, or else by the content of a few whose names differ only in numbers."""
    images = describe([root / "_", *(path for path in paths if suffix(path) in readable)], root, SplitNames())[1:]
    kinds = {file.path: _BY_ROLE.get(file.role or "", "image") for file in images}
    kinds |= dict.fromkeys(masks_among([file for file in images if kinds[file.path] == "image"], dimensions), "mask")
    for files in group_by((p for p in paths if p not in kinds), lambda path: re.sub(r"\d+", "", str(path))).values():
        kinds |= dict.fromkeys(files, _kind_of(files[:3]))
    return kinds


def _kind_of(files: list[Path]) -> str:
    """Tells what files of one naming pattern are, which are not images of the dataset's own formats."""
    if has_contours(files[0]):
        return ANNOTATION
    ending = suffix(files[0])
    if ending in SCANS or ending in SUFFIXES or is_dicom(files[0]):
        return "preview" if ending in SUFFIXES else "other scan"
    texts = [text for path in files if ending in (".json", ".xml", ".txt", ".csv", ".tsv") for text in _ends(path)]
    if any(map(_SHAPES.search, texts)) or files[0].name.lower().endswith("roiset.zip"):
        return ANNOTATION
    if texts and re.search(r"(?i)label_?(map|names|colou?rs)|class(es|_?(names|dict|map))", files[0].stem):
        return "class list"
    kind = next((kind for kind, endings in _BY_SUFFIX.items() if re.fullmatch(endings, ending[1:])), "other file")
    return "case table" if kind == "table" and any(map(_CASES.search, texts)) else kind


def _ends(path: Path) -> Iterator[bytes]:
    """Yields the start and the end of a file."""
    with suppress(OSError), path.open("rb") as file:
        yield file.read(_SAMPLED)
        file.seek(max(file.tell(), path.stat().st_size - _SAMPLED))
        yield file.read()


def _places(names: list[str]) -> Iterator[str]:
    """Yields the names of a folder's files if they are few, and else the folder's."""
    for folder, within in group_by(names, lambda name: name.rpartition("/")[0]).items():
        yield from within if len(within) < 4 or not folder else [f"{folder}/"]
