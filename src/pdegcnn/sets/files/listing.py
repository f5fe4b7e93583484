"""Finds files below a folder."""

import os
import unicodedata
from collections.abc import Collection
from pathlib import Path

SUFFIXES = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".gif", ".ppm", ".pgm", ".pbm", ".pnm", ".bmp", ".webp"}
SUFFIXES_FOR = {2: SUFFIXES, 3: {".tif", ".tiff", ".nii"}}  # by the number of dimensions
SHEET = "contact_sheet.png"  # which `pdegcnn data .` leaves among the images


def is_clutter(name: str) -> bool:
    """What operating systems and archivers leave behind: .DS_Store, ._*, __MACOSX."""
    return name.startswith(".") or name in ("__MACOSX", SHEET)


def stem(path: Path) -> str:
    """The name without .ppm.gz or the like."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def fold(name: str) -> str:
    """The same for names that some file system takes for the same. macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold()


def relative(path: Path, root: Path) -> str:
    """A name for notes and records, which are shared and so hold no absolute path."""
    return unicodedata.normalize("NFC", path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name)


def shared_start(sequences: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    first, last = min(sequences, default=()), max(sequences, default=())
    return first[: next((place for place, part in enumerate(first) if part != last[place]), len(first))]


def list_files(folder: Path, suffixes: Collection[str] = SUFFIXES) -> list[Path]:
    """Every image below `folder`, or every file with one of `suffixes`, in a fixed order."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(f for f in folders if not is_clutter(f) and os.path.realpath(Path(parent, f)) not in seen)
        if {"config.yaml", "metrics.csv"} <= set(names) and Path(parent) != folder:
            folders.clear()  # a run that was started among its data, with the pictures that it logged
            continue
        for name in names:
            if not is_clutter(name) and Path(name.lower().removesuffix(".gz")).suffix in suffixes:
                found.append(Path(parent, name))
    return sorted(found)


def nothing_in(folder: Path, dimensions: int) -> str:
    """What to say of a folder that has no file of that kind."""
    wanted, other, configs = ("images", "volumes", "volume") if dimensions == 2 else ("volumes", "images", "folder")
    others = list_files(folder, SUFFIXES_FOR[5 - dimensions])
    advice = f" It has {other}, which {configs}/cde6 segments and {configs}/cde4 classifies." * bool(others)
    return f"There are no {wanted} in {folder} (data.root).{advice}"


def looks_like_web_page(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<head"))
