"""Decides how a dataset's masks are read: restores degraded ones, chooses colours or indices, and maps the values."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.labels.decide import decide_labels, listed
from pdegcnn.datasets.labels.label_map import Labels, parse_classes
from pdegcnn.datasets.labels.lossy_masks import CleanValueFinder, nearest
from pdegcnn.datasets.labels.mask_statistics import Area, MaskStatistics, count_values, totals
from pdegcnn.datasets.labels.masks import Mask, distinct
from pdegcnn.datasets.labels.stray_values import find_strays
from pdegcnn.datasets.labels.values import COLOUR, colour_distance, format_value, parse
from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.datasets.spec import DataSpec
from pdegcnn.datasets.stored import StoredPreprocessing
from pdegcnn.datasets.survey.scan import progress
from pdegcnn.errors import InputError, TargetError

_CLEAR = 0.5  # the share of a degraded mask's pixels that must lie near one of the original colours


@dataclass
class Masks:
    """The label map, and the statistics of each case's mask."""

    labels: Labels
    counts: dict[Case, MaskStatistics]
    clean_values: list[int]  # the codes that degraded masks are snapped to
    degraded: set[Case]


def decide_masks(
    counts: dict[Case, MaskStatistics],
    read: Callable[[Case], Mask],
    finder: CleanValueFinder,
    spec: DataSpec,
    before: StoredPreprocessing,
    notes: list[str],
) -> Masks:
    """Decides on all masks, and updates the `counts` of those that it has to `read` again."""
    if spec.label_values is None:
        images = [f"{stats.name} has {stats.continuous}" for stats in counts.values() if stats.continuous]
        _refuse_images(images, len(counts))
    known, clean_values = before.labels, []
    degraded = [case for case, stats in counts.items() if stats.degraded]
    if degraded:
        clean_values = _clean_values(finder, [stats for stats in counts.values() if not stats.degraded], spec, known)
        problems: list[str] = []
        for case in progress(degraded, "Restoring the masks"):
            counts[case] = _restored(read(case), case.label, counts[case].name, clean_values, problems)
        _refuse_images(problems, len(counts))
        notes.append(
            f"Lossy compression or soft edges in {count(len(degraded), 'mask')}: each pixel takes the nearest of "
            f"{list_in_words(map(format_value, clean_values), 8)} (data.label_values)."
        )
    by_index = spec.palette == "index" if spec.palette else _needs_indices(counts, known, notes)
    indices = {} if by_index else _shared_palette(list(counts.values()))
    if by_index:
        for case in progress([case for case, stats in counts.items() if stats.palette], "Reading the palettes"):
            mask = read(case)
            counts[case] = count_values(
                counts[case].name, mask.codes if mask.indices is None else mask.indices.astype(int)
            )
    try:
        labels = decide_labels(list(counts.values()), spec, known, indices, notes)
    except InputError:
        if before.rules.refuse_mixed_masks or any(len(stats.areas) > 2 for stats in counts.values()):
            raise
        merged = dataclasses.replace(spec, label_values=spec.label_values or [0, "rest"])
        labels = decide_labels(list(counts.values()), merged, None, indices, notes)
    labels.by_index = by_index
    return Masks(labels, counts, clean_values, set(degraded))


def _refuse_images(findings: list[str], label_files: int) -> None:
    """Raises if there are findings: a TargetError if they are about most label files, and not a few wrong ones."""
    if findings:
        error = TargetError if 2 * len(findings) > label_files else InputError
        raise error(f"These are not masks (data.labels, data.label_values): {list_in_words(findings, 2)}.")


def _clean_values(
    finder: CleanValueFinder, exact: list[MaskStatistics], spec: DataSpec, known: Labels | None
) -> list[int]:
    """Returns the codes that degraded masks are snapped to: by the keys, else as stored, else as estimated."""
    if spec.label_values is not None:
        classes, rest = parse_classes(listed(spec.label_values), "data.label_values")
        if rest is None:
            void = [parse(value, "data.void") for value in listed(spec.void)] if spec.void is not None else []
            return [code for codes in classes for code in codes] + void
    if known and len(known.classes) > 2:
        return list(known.table)
    strays = find_strays(exact)
    sure = [code for code, _ in totals(exact).most_common(32) if code not in strays]
    estimated = [colour for colour in finder.colours() if all(colour_distance(colour, code) > 32 for code in sure)]
    # Compression shifts a colour by another amount in each dataset, so a stored code that is near takes its place.
    stored = known.table if known else {}
    snapped = [next((code for code in stored if colour_distance(code, own) <= 64), own) for own in estimated]
    return sure + list(dict.fromkeys(snapped))


def _restored(mask: Mask, path: Path | None, name: str, clean_values: list[int], problems: list[str]) -> MaskStatistics:
    """Returns the statistics of a mask after snapping it to `clean_values`, and adds a problem if that fails."""
    values, inverse, _ = distinct(mask.codes)
    chosen, clear = nearest(values, clean_values, mask.lossy)
    if clear[inverse].mean() < _CLEAR:
        problems.append(f"{path} has {len(values):,} different values, which no few colours explain")
    elif mask.lossy and values.max() < 16 and len(clean_values) == 1:
        raise InputError(f"{path} holds class numbers in a lossy format, which has mixed them up. Save masks as PNG.")
    restored = count_values(name, np.array(clean_values)[chosen][inverse], grid=mask.grid)
    if restored.degraded:  # speckles of the wrong colour along an edge can look like ringing
        pixels = np.bincount(chosen[inverse].ravel(), minlength=len(clean_values)).tolist()
        return MaskStatistics(
            name,
            {clean_value: Area(number, 1) for clean_value, number in zip(clean_values, pixels, strict=True) if number},
        )
    return restored


def _shared_palette(masks: list[MaskStatistics]) -> dict[int, int]:
    """Returns the palette index of each code, if all masks agree on them."""
    pairs = {pair for mask in masks for pair in mask.palette.items()}
    indices = {code: index for index, code in pairs}
    consistent = len(pairs) == len(indices) == len(set(indices.values()))
    return indices if consistent and all(mask.palette for mask in masks) and max(indices) >= COLOUR else {}


def _needs_indices(counts: dict[Case, MaskStatistics], known: Labels | None, notes: list[str]) -> bool:
    """Returns whether to read palettes by index: if their colours hide a difference, or make one up."""
    paletted = [stats for stats in counts.values() if stats.palette]
    plain = {code for stats in counts.values() if not stats.palette for code in stats.areas}
    indices, colours = ({pair[i] for stats in paletted for pair in stats.palette.items()} for i in range(2))
    if known and known.by_index:
        return True
    if known and paletted and colours <= known.table.keys():
        return False
    if known and paletted and max(colours) >= COLOUR and indices <= known.table.keys() and len(known.classes) > 2:
        return True  # such as the masks that predict writes for class numbers
    hidden = any(len(set(stats.palette.values())) < len(stats.palette) for stats in paletted)
    numbers = bool(paletted) and any(0 < code < 64 and code in indices - colours for code in plain)
    if (hidden and len(indices) < 64) or numbers:
        notes.append("The masks are read by their palette indices, and not by their colours (data.palette).")
        return True
    visible = {code for code in colours if colour_distance(code, 0) > 8 and colour_distance(code, 255) > 8}
    if 1 < len(indices) <= len(visible):
        notes.append(
            "The masks have different palettes, and are read by colour. data.palette=index reads their indices."
        )
    return False
