"""Tells images from labels by their content, where no name says which is which."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from statistics import fmean

import numpy as np

from pdegcnn.datasets.cases import group_by
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.labels.masks import inside, read_mask
from pdegcnn.datasets.layouts.roles import File, role_named
from pdegcnn.errors import InputError

_SAMPLED = 6  # files of a group
_MOST_SORTS = 32  # patterns of names that are looked at
_FEW = 32  # the most values that a mask has
_TRIED = 12  # words by which the files are divided
_MASK_LIKE = 0.5  # the highest roughness that masks have


def divide_by_content(files: list[File], dimensions: int) -> Iterator[tuple[list[File], list[File]]]:
    """Yields (images, labels) for each word or extension that divides the files into rough and smooth ones."""
    marks = [{*file.words, file.path.suffix.lower()} for file in files]
    counts = Counter(mark for held in marks for mark in sorted(held))
    likely = [mark for mark, number in counts.items() if 0.1 <= number / len(files) <= 0.9]
    measure = cache(partial(roughness, dimensions=dimensions))
    for mark in sorted(likely, key=lambda mark: (not role_named(mark), abs(2 * counts[mark] - len(files))))[:_TRIED]:
        marked = [file for file, own in zip(files, marks, strict=True) if mark in own]
        others = [file for file, own in zip(files, marks, strict=True) if mark not in own]
        scores = [fmean(map(measure, _sample([file.path for file in side]))) for side in (marked, others)]
        if min(scores) < _MASK_LIKE and min(scores) < 0.7 * max(scores):
            yield (others, marked) if scores[0] < scores[1] else (marked, others)


def look_like_masks(paths: list[Path], dimensions: int) -> bool:
    return fmean(roughness(path, dimensions) for path in _sample(paths)) < _MASK_LIKE


def count_values(path: Path, dimensions: int) -> int:
    """Returns a file's number of values: 2 if it is lossy and nearly black and white, 0 if it is unreadable."""
    with suppress(InputError):
        raster = decode(path, dimensions)
        if not raster.lossy:
            return len(np.unique(raster.pixels))
        shares = np.histogram(raster.pixels.mean(2), 16, (0, 255))[0] / raster.pixels[..., 0].size
        return 2 if shares[[0, 1, -2, -1]].sum() > 0.97 else 256
    return 0


def is_mask(path: Path, dimensions: int) -> bool:
    """Returns whether a file is smooth and has few values. A skull-stripped scan is as smooth, but has many."""
    return 0 < count_values(path, dimensions) <= _FEW and roughness(path, dimensions) < _MASK_LIKE


def masks_among(files: list[File], dimensions: int) -> set[Path]:
    """Returns the files that are masks, judging by the first of those whose names differ only in numbers."""
    sorts = [*group_by([file.path for file in files], lambda path: re.sub(r"\d+", "", str(path))).values()]
    return {path for paths in sorts[:_MOST_SORTS] if is_mask(paths[0], dimensions) for path in paths}


def are_disjoint(one: Path, other: Path, dimensions: int) -> bool:
    """Returns whether two masks of one image mark different objects: they share under half of the smaller one."""
    with suppress(InputError):
        first, second = (inside(read_mask(path, dimensions)) for path in (one, other))
        if first.shape == second.shape:
            return bool(2 * (first & second).sum() <= min(first.sum(), second.sum()))
    return True  # what is wrong with them is reported when all files are read


def is_grey_image(path: Path, dimensions: int) -> bool:
    with suppress(InputError):
        return decode(path, dimensions).pixels.shape[2] == 1 and not is_mask(path, dimensions)
    return True  # what is wrong with it is reported when all files are read


def roughness(path: Path, dimensions: int) -> float:
    """Returns the share of pixels that differ from their neighbour: most in a photograph, and few in a mask."""
    try:
        raster = decode(path, dimensions)
    except InputError:  # which is reported when all files are read
        return _MASK_LIKE
    pixels = np.nan_to_num(raster.pixels[:: max(1, len(raster.pixels) // 256)].astype(np.float32))
    if pixels.shape[1] < 2:
        return _MASK_LIKE
    if raster.lossy:  # it rings, so ask how many pixels lie far from the four commonest shades
        shades = np.histogram(pixels.mean(2), 16)[0]
        return float(min(1, 2 * (1 - np.sort(shades)[-4:].sum() / shades.sum())))
    return float((pixels[:, 1:] != pixels[:, :-1]).any(2).mean())


def _sample(paths: list[Path]) -> list[Path]:
    return paths[:: -(-len(paths) // _SAMPLED)]
