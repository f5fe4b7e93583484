"""Describes a survey in words, for the terminal."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from pdegcnn.datasets.cases import SPLITS, path_from
from pdegcnn.datasets.files.grid import format_size
from pdegcnn.datasets.labels.label_map import VOID
from pdegcnn.datasets.labels.values import format_value
from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.datasets.survey.scan import Shape
from pdegcnn.datasets.survey.survey import Survey


def summary(survey: Survey) -> str:
    parts = [_aligned(list(_findings(survey))), _aligned(_class_table(survey)), "\n".join(survey.notes)]
    return "\n\n".join(filter(None, parts))


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """Formats rows as a table with aligned columns."""
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _findings(survey: Survey) -> Iterator[tuple[str, str]]:
    """Yields (subject, what was found), with the key that overrides it."""
    layout, reader, headers = survey.layout, survey.reader, [file.header for file in survey.files.values()]
    if not headers:
        return
    drawn = {split: f" (drawn by data.{'fold' if layout.folds else split})" for split in layout.drawn}
    yield "splits", ", ".join(f"{s} {len(layout.splits[s]):,}{drawn.get(s, '')}" for s in SPLITS if s in layout.splits)
    first = next(iter(survey.files))
    files = [path_from(layout.root, path) for path in first.images]
    masks = [*(first.parts[:3] or [("label", first.label)]), ("fov", first.fov)]
    files += [f"{role} {path_from(layout.root, path)}" for role, path in masks if path]
    yield "first image", ", ".join(files)

    sizes = Counter(Shape(header.size, header.orientation).oriented(reader.exif) for header in headers)
    yield "sizes", _range_of(sizes)
    if spacings := {tuple(float(f"{side:.3g}") for side in h.spacing) for h in headers if h.spacing}:
        resampled = f", resampled to isotropic voxels of {reader.spacing:.4g} (data.spacing)" if reader.spacing else ""
        yield f"{'pixels' if reader.dimensions == 2 else 'voxels'} (mm)", _range_of(spacings) + resampled
    if not survey.readable:
        return
    held = list_in_words(sorted({f"{h.channels} + alpha" if h.alpha else str(h.channels) for h in headers}))
    yield "channels", f"{held} in the files, read as {reader.channels} (data.channels)"
    for kind in sorted({header.extent.kind for header in headers}):
        extents = [header.extent for header in headers if header.extent.kind == kind]
        span = f"{kind} from {min(e.low for e in extents):g} to {max(e.high for e in extents):g}"
        if any(reader.windows):
            each = (f"{window[0]:g} to {window[1]:g}" if window else "each image's own" for window in reader.windows)
            yield "range", f"{span}, with the window {list_in_words(each, 8)} (data.black_level, data.white_level)"
        elif reader.each_image:
            yield "range", f"{span}, each image stretched by its own (data.levels)"
        elif kind in reader.levels:
            black, white = reader.levels[kind]
            yield "range", f"{span}, black {black:g} and white {white:g} (data.black_level, data.white_level)"
    if targets := [file.target for file in survey.files.values() if file.target]:
        low, high = min(target.extent.low for target in targets), max(target.extent.high for target in targets)
        kinds = {f"{count(target.channels, 'channel')} of {target.extent.kind}" for target in targets}
        yield "targets", f"{list_in_words(sorted(kinds))}, from {low:g} to {high:g}"
    if layout.target_columns:
        yield "target columns", f"{list_in_words(layout.target_columns, 20)} (data.columns.label)"
    if tagged := sum(header.orientation > 1 for header in headers):
        yield "orientation", f"an EXIF tag on {count(tagged, 'image')}: data.exif={reader.exif}"


def _range_of(sizes: Collection[tuple[float, ...]]) -> str:
    smallest, largest = (format_size(pick(sizes, key=math.prod)) for pick in (min, max))
    return smallest if len(sizes) == 1 else f"{len(sizes):,} different, from {smallest} to {largest}"


def _class_table(survey: Survey) -> list[list[str]]:
    """Returns a heading, and a row for each class with its share of each split's pixels or images."""
    splits = {s: [e for e in survey.layout.splits[s] if e in survey.files] for s in SPLITS if s in survey.layout.splits}
    if survey.masks is None:
        images = [Counter(case.category for case in cases) for cases in splits.values()]
        rows = [
            [name, *(f"{n[name]:,} ({n[name] / max(1, n.total()):.0%})" for n in images)] for name in survey.classes
        ]
        return [["class", *splits], *rows] if rows else []
    labels = survey.masks.labels
    pixels = [sum(map(survey.pixels_of, cases), Counter()) for cases in splits.values()]
    named = {number: [name, labels.format_values(number)] for number, name in enumerate(labels.names)}
    if any(found[VOID] for found in pixels):
        named[VOID] = ["(void)", "+".join(map(format_value, labels.void))]
    rows = [[*start, *(_share(found[number], found.total()) for found in pixels)] for number, start in named.items()]
    table = [["class", "value", *splits], *rows]
    if survey.resampled or min(survey.kept.values(), default=1) < 1:
        kept = ["kept of what was drawn", *(f"{survey.kept[n]:.0%}" if n in survey.kept else "" for n in named)]
        return [[*row, cell] for row, cell in zip(table, kept, strict=True)]
    return table


def _share(part: int, whole: int) -> str:
    if not part:
        return "none"
    return f"{part / whole:.2%}" if part / whole >= 1e-4 else count(part, "pixel")
