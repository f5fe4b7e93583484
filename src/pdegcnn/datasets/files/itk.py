"""Reads NRRD, MetaImage and DICOM, and writes the first two, through SimpleITK."""

import locale
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdegcnn.datasets.files.grid import Grid
from pdegcnn.datasets.files.listing import DICOM, ITK, suffix
from pdegcnn.datasets.files.nifti import as_stored, check_stored, to_raster
from pdegcnn.datasets.files.raster import MARK, Raster
from pdegcnn.datasets.notes import list_in_words
from pdegcnn.errors import InputError

_NOTES, _MODALITY = "ITK_FileNotes", "0008|0060"
_POSITION = "0020|0032"
_FRAME_TIMES = ("0018|1063", "0018|1065", "0018|0040")  # the frame time, its vector, and the cine rate


class Segment(NamedTuple):
    """A structure in a .seg.nrrd file: the voxels of one channel that have one value."""

    name: str
    layer: int
    value: int


def is_dicom(path: Path) -> bool:
    """Returns whether a file is a DICOM image. Scanners also write names without an ending, such as IM0001."""
    ending = suffix(path)
    named = ending in DICOM
    if not named and ((ending and not ending[1:].isdigit()) or path.name.upper() == "DICOMDIR"):
        return False
    return (named or _start(path)[128:132] == b"DICM") and not has_contours(path)


def has_contours(path: Path) -> bool:
    """Returns whether a file is an RT structure set, by the SOP class in its header."""
    return b"1.2.840.10008.5.1.4.1.1.481.3" in _start(path)


def _start(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # a pipe would never open
            with path.open("rb") as file:
                return file.read(512)
    return b""


def reads(path: Path) -> bool:
    """Returns whether the path is for `decode_itk`."""
    return suffix(path) in ITK or path.is_dir() or is_dicom(path)


@contextmanager
def _library() -> Iterator[Any]:
    """Yields SimpleITK, and afterwards restores the locale.

    ITK's DICOM code leaves the process in the C locale, in which Python takes text files for ASCII.
    """
    try:
        import SimpleITK
    except ImportError:
        raise InputError("is NRRD, MetaImage or DICOM, which SimpleITK reads. Run: pip install SimpleITK") from None
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield SimpleITK
    except RuntimeError as error:  # whose first lines are locations in ITK's source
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


def segments_in(path: Path) -> list[Segment]:
    """Returns the segments that a file of 3D Slicer's names. Any other file, or a damaged one, has none."""
    if suffix(path) == ".nrrd":
        with suppress(InputError, OSError, ValueError):
            return _segments(_header(path))
    return []


def _segments(header: Any) -> list[Segment]:
    segments: list[Segment] = []
    while name := _tag(header, f"Segment{len(segments)}_Name"):
        # Before Slicer 4.11, each segment had a layer to itself.
        layer, value = (_tag(header, f"Segment{len(segments)}_{key}") for key in ("Layer", "LabelValue"))
        segments.append(Segment(name, int(layer or (0 if value else len(segments))), int(value or 1)))
    return segments


def series_in(folder: Path) -> list[tuple[str, ...]]:
    """Returns the files of each DICOM series in a folder, ordered by position."""
    with _library() as sitk:
        reader = sitk.ImageSeriesReader
        return [reader.GetGDCMSeriesFileNames(str(folder), name) for name in reader.GetGDCMSeriesIDs(str(folder))]


def decode_itk(path: Path, dimensions: int) -> Raster:
    """Decodes a file, or a folder that holds one DICOM series."""
    with _library() as sitk:
        names = _slices(path) if path.is_dir() else ()
        headers = [_header(name) for name in names or [path]]
        header, fault = headers[0], _fault_of_series(headers) if names else ""
        size = (*header.GetSize()[:2], len(names)) if names else (*header.GetSize(), 1)
        cropped = dimensions == 3 and _segments(header)  # to its segments, which may lie in one slice
        sides = [max(2, side) for side in size[:3]] if cropped else size[:3]
        check_stored((*sides, *size[3:], header.GetNumberOfComponents()), dimensions)
        image = sitk.ReadImage(names, _common_type(sitk, headers)) if names else header.Execute()
    count = image.GetDimension()
    axes = min(3, count)
    origin, spacing = image.GetOrigin()[:axes], image.GetSpacing()[:axes]
    direction, affine = np.reshape(image.GetDirection(), (count, count))[:axes, :axes], np.eye(4)
    affine[:axes, :axes], affine[:axes, 3] = direction * spacing, origin
    voxels = sitk.GetArrayFromImage(image).reshape(-1, *size[2::-1], image.GetNumberOfComponentsPerPixel())
    voxels = voxels.transpose(3, 2, 1, 0, 4).reshape(*size[:3], -1)
    geometry = origin, spacing, direction.ravel().tolist()
    raster = to_raster(voxels, np.diag([-1, -1, 1, 1]) @ affine, dimensions, geometry)  # ITK's axes are LPS
    raster.ct = _tag(header, _MODALITY) == "CT"
    if raster.grid:
        raster.grid = raster.grid._replace(cine=_is_cine(headers), fault=fault)
    return raster


def _tag(header: Any, key: str) -> str:
    return header.GetMetaData(key).strip() if header.HasMetaDataKey(key) else ""


def _common_type(sitk: Any, headers: list[Any]) -> int:
    """Returns a pixel type that holds every slice. Each may have its own rescaling, and ITK takes the first's type."""
    types = {header.GetPixelID() for header in headers}
    if len(types) == 1 or headers[0].GetNumberOfComponents() > 1:
        return sitk.sitkUnknown
    return (
        sitk.sitkInt32 if types.isdisjoint({sitk.sitkFloat32, sitk.sitkFloat64, sitk.sitkUInt32}) else sitk.sitkFloat64
    )


def _is_cine(headers: list[Any]) -> bool:
    """Returns whether the frames follow in time: in one file with a frame time, or in files that share a position."""
    if len(headers) == 1:
        return any(_tag(headers[0], key) for key in _FRAME_TIMES)
    return bool(_tag(headers[0], _POSITION)) and len({header.GetOrigin() for header in headers}) == 1


def _fault_of_series(headers: list[Any]) -> str:
    """Returns why evenly spaced slices are no regular volume, or "". Raises if they are not evenly spaced."""
    directions = np.array([header.GetDirection() for header in headers])
    usual = np.median(directions, axis=0)
    odd = [
        Path(h.GetFileName()).name for h, own in zip(headers, directions, strict=True) if abs(own - usual).max() > 0.01
    ]
    fault = f"has a slice in another orientation, such as a localiser: {list_in_words(odd)}. Remove it." if odd else ""
    steps = np.diff([header.GetOrigin() for header in headers], axis=0)
    gaps = np.linalg.norm(steps, axis=1)
    if len({header.GetSize() for header in headers}) > 1:
        raise InputError(fault or "has slices of different sizes.")
    if len(gaps) and np.ptp(gaps) > 0.1 * np.median(gaps):
        raise InputError(
            fault or f"has slices that lie from {gaps.min():.3g} to {gaps.max():.3g} mm apart. Are some missing?"
        )
    # A tilted gantry shifts each slice within its own plane.
    across, down, along = abs(steps.sum(0) @ usual.reshape(3, 3))
    shift = np.hypot(across, down)
    if not fault and shift > min(headers[0].GetSpacing()[:2]) and shift > 0.01 * along:
        return (
            f"is sheared by {np.degrees(np.arctan2(shift, along)):.1f}°, as a tilted gantry leaves it. Resample it to "
            "a regular grid, as dcm2niix does."
        )
    return fault


def _slices(folder: Path) -> tuple[str, ...]:
    """Returns the files of the folder's only series, or raises."""
    series = series_in(folder)
    if len(series) != 1:
        raise InputError(f"holds {len(series)} DICOM series. A volume is a folder with one.")
    files = {str(path) for path in folder.iterdir() if not path.name.startswith(".") and is_dicom(path)}
    if lost := sorted(files - set(series[0])):
        raise InputError(f"has a DICOM file that is damaged, or no slice of its series: {Path(lost[0]).name}.")
    return series[0]


def write_itk(voxels: np.ndarray, grid: Grid, path: Path, name: str) -> None:
    """Writes voxels [D, H, W] or [D, H, W, C] to `path`, in the format that the ending of `name` says."""
    origin, spacing, direction = grid.itk
    stored = as_stored(voxels, grid).swapaxes(0, 2)
    with _library() as sitk, tempfile.TemporaryDirectory() as folder:
        image = sitk.GetImageFromArray(stored if len(origin) == 3 else stored[0], isVector=stored.ndim == 4)
        image.SetOrigin(origin)
        image.SetSpacing(spacing)
        image.SetDirection(direction)
        image.SetMetaData(_NOTES, MARK)
        sitk.WriteImage(image, f"{folder}/{name}", useCompression=True)
        shutil.copyfile(f"{folder}/{name}", path)


def has_mark(path: Path) -> bool:
    return _header(path).GetMetaData(_NOTES) == MARK
