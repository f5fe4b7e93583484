"""NRRD, MetaImage and DICOM, through SimpleITK."""

import locale
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.listing import DICOM, ITK, suffix
from pdegcnn.datasets.files.nifti import as_stored, check_stored, placed
from pdegcnn.datasets.files.raster import MARK, Raster
from pdegcnn.errors import InputError

_NOTES, _MODALITY = "ITK_FileNotes", "0008|0060"


def is_dicom(path: Path) -> bool:
    """Scanners also write names such as IM0001 and 1.2.840.7. A DICOMDIR only lists the others."""
    named = (ending := suffix(path)) in DICOM
    if not named and ((ending and not ending[1:].isdigit()) or path.name.upper() == "DICOMDIR"):
        return False
    return (named or _start(path)[128:132] == b"DICM") and not has_contours(path)


def has_contours(path: Path) -> bool:
    """Whether it is an RT structure set, by the class that its header names."""
    return b"1.2.840.10008.5.1.4.1.1.481.3" in _start(path)


def _start(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # a pipe would never open
            with path.open("rb") as file:
                return file.read(512)
    return b""


def reads(path: Path) -> bool:
    return suffix(path) in ITK or path.is_dir() or is_dicom(path)


@contextmanager
def _library() -> Iterator[Any]:
    """ITK's DICOM code leaves the process in the C locale, in which Python takes text files for ASCII."""
    try:
        import SimpleITK
    except ImportError:
        raise InputError("is NRRD, MetaImage or DICOM, which SimpleITK reads. Run: pip install SimpleITK") from None
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield SimpleITK
    except RuntimeError as error:  # whose first lines are places in ITK's source
        raise OSError(str(error).strip().splitlines()[-1]) from None
    finally:
        locale.setlocale(locale.LC_ALL, before)


def _header(path: Path | str) -> Any:
    with _library() as sitk:
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    return reader


def size_of(path: Path) -> tuple[int, ...]:
    return _header(path).GetSize()


def series_in(folder: Path) -> list[tuple[str, ...]]:
    """The files of each series, in the order of their positions."""
    with _library() as sitk:
        reader = sitk.ImageSeriesReader
        return [reader.GetGDCMSeriesFileNames(str(folder), name) for name in reader.GetGDCMSeriesIDs(str(folder))]


def decode_itk(path: Path, dimensions: int) -> Raster:
    with _library() as sitk:
        names = _slices(path) if path.is_dir() else ()
        header = _header(names[0] if names else path)
        size = (*header.GetSize()[:2], len(names)) if names else (*header.GetSize(), 1)
        check_stored((*size, header.GetNumberOfComponents()), dimensions)
        image = sitk.ReadImage(names) if names else header.Execute()
    axes = min(3, count := image.GetDimension())
    origin, spacing = image.GetOrigin()[:axes], image.GetSpacing()[:axes]
    direction, affine = np.reshape(image.GetDirection(), (count, count))[:axes, :axes], np.eye(4)
    affine[:axes, :axes], affine[:axes, 3] = direction * spacing, origin
    voxels = sitk.GetArrayFromImage(image).reshape(-1, *size[2::-1], image.GetNumberOfComponentsPerPixel())
    voxels = voxels.transpose(3, 2, 1, 0, 4).reshape(*size[:3], -1)
    geometry = origin, spacing, direction.ravel().tolist()
    raster = placed(voxels, np.diag([-1, -1, 1, 1]) @ affine, dimensions, geometry)  # ITK's axes are LPS
    raster.ct = header.HasMetaDataKey(_MODALITY) and header.GetMetaData(_MODALITY).strip() == "CT"
    return raster


def _slices(folder: Path) -> tuple[str, ...]:
    if len(series := series_in(folder)) != 1:
        raise InputError(f"holds {len(series)} DICOM series. A volume is a folder with one.")
    if lost := sorted(
        {str(path) for path in folder.iterdir() if path.name[0] != "." and is_dicom(path)} - {*series[0]}
    ):
        raise InputError(f"has a DICOM file that is damaged, or no slice of its series: {Path(lost[0]).name}.")
    steps = np.linalg.norm(np.diff([_header(name).GetOrigin() for name in series[0]], axis=0), axis=1)
    if len(steps) and np.ptp(steps) > 0.1 * np.median(steps):
        raise InputError(f"has slices that lie from {steps.min():.3g} to {steps.max():.3g} mm apart. Are some missing?")
    return series[0]


def write_itk(voxels: np.ndarray, grid: Grid, path: Path, name: str) -> None:
    """In the format that `name` says."""
    origin, spacing, direction = grid.itk
    stored = as_stored(voxels, grid).swapaxes(0, 2)
    with _library() as sitk, tempfile.TemporaryDirectory() as folder:
        image = sitk.GetImageFromArray(stored if len(origin) == 3 else stored[0], isVector=stored.ndim == 4)
        image.SetOrigin(origin)
        image.SetSpacing(spacing)
        image.SetDirection(direction)
        image.SetMetaData(_NOTES, MARK)
        sitk.WriteImage(image, written := f"{folder}/{name}", useCompression=True)
        shutil.copyfile(written, path)


def has_mark(path: Path) -> bool:
    return _header(path).GetMetaData(_NOTES) == MARK
