"""Tells which files are images and which are volumes. A folder of DICOM slices is one volume."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.files import itk, nifti
from pdegcnn.datasets.files.decode import opened
from pdegcnn.datasets.files.listing import DICOM, SCANS, SUFFIXES, TIFF, list_files, suffix


def list_images(folder: Path, dimensions: int) -> list[Path]:
    return images_among(list_files(folder, None), dimensions)


def images_among(paths: Iterable[Path], dimensions: int) -> list[Path]:
    """Of the scans in a folder, one of each format is looked at."""
    found: list[Path] = []
    paths = (path for path in paths if suffix(path) not in DICOM or not itk.has_contours(path))
    for (folder, form), some in group_by(paths, lambda p: (p.parent, ".dcm" if itk.is_dicom(p) else suffix(p))).items():
        flat = is_flat(some[len(some) // 2]) if form in SCANS and (dimensions == 2 or form == ".dcm") else None
        if dimensions == 3 and flat and len(some) > 1:
            found.append(folder)
        elif form in (TIFF if dimensions == 3 else SUFFIXES) or (
            form in SCANS and (dimensions == 3 or flat is not False)
        ):
            found += some
    return sorted(found)


def is_flat(scan: Path) -> bool | None:
    """Whether it is a single slice. None if it cannot be read, which is reported when all files are."""
    with suppress(Exception):
        if scan.is_dir():  # X-rays in one folder are a series each
            return 2 * len(series := itk.series_in(scan)) > sum(map(len, series))
        if itk.reads(scan):
            return 1 in (*itk.size_of(scan), 1)[:3]
        with opened(scan) as file:
            return 1 in (*nifti.load(file).shape, 1)[:3]
    return None


def are_usual(paths: list[Path], dimensions: int) -> list[Path]:
    """Those in the formats that sets are converted to. Scans beside them are most likely their originals."""
    return [path for path in paths if suffix(path) in (SUFFIXES if dimensions == 2 else {*TIFF, ".nii"})]


def nothing_in(folder: Path, dimensions: int) -> str:
    """What to say of a folder that has no file of that kind."""
    wanted, other, configs = ("images", "volumes", "volume") if dimensions == 2 else ("volumes", "images", "folder")
    advice = f" It has {other}, which {configs}/cde6 segments and {configs}/cde4 classifies."
    return f"There are no {wanted} in {folder} (data.root).{advice * bool(list_images(folder, 5 - dimensions))}"
