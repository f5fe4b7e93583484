"""Lists the files below a folder, and compares their names."""

import os
import unicodedata
from collections.abc import Collection
from pathlib import Path

from pdegcnn.common.figures import is_figure

SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".gif", ".ppm", ".pgm", ".pbm", ".pnm", ".bmp", ".webp"}
TIFF, DICOM = {".tif", ".tiff"}, {".dcm", ".dicom", ".ima"}
ITK = {".nrrd", ".nhdr", ".mha", ".mhd", *DICOM}
SCANS = {".nii", *ITK}  # whose header says whether they hold an image or a volume
SHEET = "contact_sheet.png"  # which `pdegcnn data .` leaves among the images


def is_clutter(name: str) -> bool:
    """Returns whether a file is hidden, was left by an archiver (__MACOSX), or is our contact sheet."""
    return name.startswith(".") or name in ("__MACOSX", SHEET)


def suffix(path: Path | str) -> str:
    """Returns the extension in lower case and without .gz, such as .ppm for a.PPM.gz."""
    return os.path.splitext(str(path).lower().removesuffix(".gz"))[1]  # noqa: PTH122 (Path is slow)


def stem(path: Path) -> str:
    """Returns the name without its extension and any .gz. DICOM names such as 1.2.840 stay whole."""
    if path.suffix[1:].isdigit():
        return path.name
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def normalize_name(name: str) -> str:
    """Normalises case and accents, in which file systems differ. macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold()


def relative(path: Path, root: Path) -> str:
    """Returns the path below `root`, or else only its name, since notes and records hold no absolute path."""
    return unicodedata.normalize("NFC", path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name)


def shared_start(sequences: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    """Returns the longest prefix that all sequences have."""
    first, last = min(sequences, default=()), max(sequences, default=())
    return first[: next((index for index, part in enumerate(first) if part != last[index]), len(first))]


def list_files(folder: Path, suffixes: Collection[str] | None = SUFFIXES) -> list[Path]:
    """Returns the sorted files below `folder` that have one of `suffixes`, or all if that is None."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(f for f in folders if not is_clutter(f) and os.path.realpath(Path(parent, f)) not in seen)
        if {"config.yaml", "metrics.csv"} <= set(names) and Path(parent) != folder:
            folders.clear()  # a run that was started among its data, with the images that it logged
            continue
        wanted = (name for name in names if not is_clutter(name) and (suffixes is None or suffix(name) in suffixes))
        found += _without_figures([Path(parent, name) for name in sorted(wanted)])
    return sorted(found)


def _without_figures(files: list[Path]) -> list[Path]:
    """Drops our own plots, which would pass for a class. To save time, the first PNG must be one."""
    first = next((path for path in files if path.suffix == ".png"), None)
    return [path for path in files if not is_figure(path)] if first and is_figure(first) else files


def looks_like_web_page(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<head"))
