"""Draws a contact sheet: some images of each split as the network gets them, with their labels."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont, ImageOps

from pdegcnn.datasets.cases import SPLITS, Case
from pdegcnn.datasets.files.raster import unstacked
from pdegcnn.datasets.labels.rendering import overlay, overlay_colours
from pdegcnn.datasets.preprocessing.intensity import measure, rescale
from pdegcnn.datasets.slices import middle_of, three_slices
from pdegcnn.datasets.survey.survey import Survey

_TILE, _CAPTION, _GAP = 256, 20, 6
_COLUMNS, _TILES = 6, 24
_LONGEST_LEGEND = 30
_TARGET = "target"  # in place of the split, for the tile beside an image


def contact_sheet(survey: Survey) -> Image.Image:
    chosen = list(_choose(survey))
    if any(survey.files[case].target for _, case in chosen):
        chosen = [entry for split, case in chosen for entry in ((split, case), (_TARGET, case))]
    font = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 12)  # Pillow's own has no accents
    legend = list(zip(survey.classes, overlay_colours(survey.masks.labels), strict=True))[1:] if survey.masks else []
    legend, columns = legend[:_LONGEST_LEGEND], min(_COLUMNS, len(chosen))
    top = -(-len(legend) // columns) * _CAPTION + _GAP
    width, height = _TILE + _GAP, _height(survey) + _CAPTION + _GAP
    sheet = Image.new("RGB", (columns * width + _GAP, top + -(-len(chosen) // columns) * height), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (name, colour) in enumerate(legend):
        x, y = _GAP + index % columns * width, _GAP + index // columns * _CAPTION
        draw.rectangle((x, y, x + 13, y + 13), colour, "black")
        draw.text((x + 19, y), _shortened(name, font, _TILE - 19), "black", font)
    for index, (split, case) in enumerate(chosen):
        x, y = _GAP + index % columns * width, top + index // columns * height
        sheet.paste(_tile(survey, case, split == _TARGET), (x, y))
        label = case.category or " ".join(survey.cells(case).values())
        start = f"{split}, {' '.join(label.splitlines())}: " if label else f"{split}: "
        name = _shortened(survey.layout.id_of(case), font, _TILE - font.getlength(start))
        draw.text((x, y + _height(survey) + 2), _shortened(start + name, font, _TILE), "black", font)
    return sheet


def _height(survey: Survey) -> int:
    """Returns a tile's height, which is less for a volume's three slices side by side."""
    return _TILE if survey.reader.dimensions == 2 else _TILE // 2


def _choose(survey: Survey) -> Iterator[tuple[str, Case]]:
    """Yields (split, case), spread evenly over the splits and classes, and over the files of each."""
    groups: dict[tuple[str, str | None], list[Case]] = defaultdict(list)
    for split in SPLITS:
        for case in survey.layout.splits.get(split, []):
            if case in survey.files:
                groups[split, case.category].append(case)
    for (split, _), cases in list(groups.items())[:: max(1, len(groups) // _TILES)]:
        number = min(len(cases), max(1, _TILES // len(groups)))
        yield from ((split, cases[index]) for index in np.linspace(0, len(cases) - 1, number).round().astype(int))


def _tile(survey: Survey, case: Case, target: bool) -> Image.Image:
    """Draws a case's image with its mask over it, or else its `target` image."""
    label = None
    if target:
        raster = survey.target_raster(case)
        kind, low, high, _ = measure(raster.pixels)
        pixels = unstacked(
            rescale(raster.pixels, *((0, 255) if kind == "uint8" and high > 63 else (low, high))), raster.grid
        )
    elif survey.masks:
        pixels, label, _ = survey.sample(case)
    else:
        pixels = survey.image(case)
    if pixels.ndim == 4:
        through = None if label is None else middle_of(label)
        pixels = three_slices(pixels, through, survey.isotropic_size(case))
        label = None if label is None else three_slices(label, through, survey.isotropic_size(case))
    picture = _to_image(pixels)
    if survey.masks and label is not None:
        picture = overlay(picture, label.astype(np.int16), survey.masks.labels)
    method = Image.Resampling.NEAREST if max(picture.size) < _TILE else Image.Resampling.BOX
    return ImageOps.pad(picture.convert("RGB"), (_TILE, _height(survey)), method, "white")


def _to_image(pixels: np.ndarray) -> Image.Image:
    """Turns [H, W, C] into 8 bits. Any number of channels but three is shown as their mean, in grey."""
    white = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    shown = pixels if pixels.shape[2] == 3 else pixels.mean(2, np.float32)
    return Image.fromarray(
        shown if shown.dtype == np.uint8 else np.rint(shown * np.float32(255 / white)).astype(np.uint8)
    )


def _shortened(text: str, font: ImageFont.FreeTypeFont, room: float) -> str:
    """Shortens a text to `room` pixels from its start, since the end of a path says most."""
    text = " ".join(text.encode(errors="replace").decode().splitlines())
    cuts = (text if not cut else "…" + text[cut:] for cut in range(len(text)))
    return next((cut for cut in cuts if font.getlength(cut) <= room), "")
