"""Tells which files are images and which are volumes. A folder of DICOM slices is one volume."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.files import itk, nifti
from pdegcnn.datasets.files.decode import opened
from pdegcnn.datasets.files.listing import DICOM, SCANS, SUFFIXES, TIFF, list_files, suffix


def list_images(folder: Path, dimensions: int) -> list[Path]:
    """Returns the images, or with dimensions=3 the volumes, below a folder."""
    return images_among(list_files(folder, None), dimensions)


def images_among(paths: Iterable[Path], dimensions: int) -> list[Path]:
    """Returns the images or volumes among the files. In each folder, one scan of each format is opened to tell."""
    found: list[Path] = []
    paths = (path for path in paths if suffix(path) not in DICOM or not itk.has_contours(path))
    by_format = group_by(paths, lambda path: (path.parent, ".dcm" if itk.is_dicom(path) else suffix(path)))
    for (folder, ending), files in by_format.items():
        sample = files[len(files) // 2]
        if dimensions == 2:
            if ending in SUFFIXES or (ending in SCANS and is_flat(sample) is not False):
                found += files
        elif ending == ".dcm" and len(files) > 1 and is_flat(sample):
            found.append(folder)
        elif ending in TIFF or ending in SCANS:
            found += files
    return sorted(found)


def is_flat(scan: Path) -> bool | None:
    """Returns whether a scan is a single slice, or None if it cannot be read, which the survey reports later."""
    with suppress(Exception):
        if scan.is_dir():  # X-rays in one folder are a series each
            series = itk.series_in(scan)
            return 2 * len(series) > sum(map(len, series))
        if itk.reads(scan):
            return 1 in (*itk.size_of(scan), 1)[:3]
        with opened(scan) as file:
            return 1 in (*nifti.load(file).shape, 1)[:3]
    return None


def are_usual(paths: list[Path], dimensions: int) -> list[Path]:
    """Returns the files in the formats that datasets are converted to. Other scans are probably their originals."""
    return [path for path in paths if suffix(path) in (SUFFIXES if dimensions == 2 else {*TIFF, ".nii"})]


def nothing_in(folder: Path, dimensions: int) -> str:
    """Returns the message for a folder that has no images, or no volumes."""
    wanted, other, configs = ("images", "volumes", "volume") if dimensions == 2 else ("volumes", "images", "folder")
    message = f"There are no {wanted} in {folder} (data.root)."
    if list_images(folder, 3 if dimensions == 2 else 2):
        message += f" It has {other}, which {configs}/cde6 segments and {configs}/cde4 classifies."
    return message
