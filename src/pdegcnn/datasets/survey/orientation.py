"""Checks that each mask lies on its image: by their EXIF orientations, sizes and grids."""

from pathlib import Path

from pdegcnn.datasets.cases import Case
from pdegcnn.datasets.files.grid import Grid, disagreement, format_size
from pdegcnn.datasets.files.listing import relative
from pdegcnn.datasets.notes import WARNING, list_in_words
from pdegcnn.datasets.preprocessing.reader import ImageInfo
from pdegcnn.datasets.survey.scan import Scanned, Shape

_IGNORE_GEOMETRY = "If only its header is wrong, data.geometry=ignore lays it over the image as stored."


def guess_exif(files: dict[Case, Scanned], root: Path, default: str, notes: list[str]) -> str:
    """Returns "apply" or "ignore". The sizes tell only if a tag rotates a non-square image by a quarter turn."""
    odd = {
        relative(case.image, root): (Shape(file.header.size, file.header.orientation), file.shapes[0])
        for case, file in files.items()
        if file.shapes and max(1, file.header.orientation) != max(1, file.shapes[0].orientation)
    }
    fitting = [way for way in ("apply", "ignore") if all(a.oriented(way) == b.oriented(way) for a, b in odd.values())]
    if fitting == ["ignore"]:
        notes.append(
            f"The masks fit {list_in_words(odd)} only as stored, so EXIF orientations are ignored (data.exif)."
        )
    elif odd and len(fitting) == 2 and default == "apply":
        tagged = "image" if next(iter(odd.values()))[0].orientation > 1 else "mask"
        notes.append(
            f"{WARNING}an EXIF tag rotates only the {tagged} of {list_in_words(odd)}. If the masks were drawn on "
            "the pixels as "
            "stored, set data.exif=ignore; if as a viewer shows them, data.exif=apply. `pdegcnn data` shows it."
        )
    return fitting[0] if len(fitting) == 1 else default


def mismatches(case: Case, file: Scanned, exif: str) -> list[str]:
    """Returns a problem for each label or field of view whose size or grid is not its image's."""
    size = Shape(file.header.size, file.header.orientation).oriented(exif)
    problems = []
    for path, shape in zip(filter(None, (case.label, case.fov)), file.shapes, strict=True):
        found = shape.oriented(exif)
        if found != size:
            hint = ""
            if len(size) == 3 and sorted(found) == sorted(size):
                hint = f" {_IGNORE_GEOMETRY}"
            elif found == size[::-1] and not shape.grid:
                hint = " One of them is rotated: see data.exif."
            problems.append(f"{path} is {format_size(found)}, but {case.image} is {format_size(size)}.{hint}")
        elif cause := _misplaced(shape.grid, file.header):
            problems.append(f"{path} does not lie on the grid of {case.image}: {cause}. {_IGNORE_GEOMETRY}")
    return problems


def _misplaced(mask: Grid | None, image: ImageInfo) -> str | None:
    """Says why a mask's grid is not the image's. A PNG fits any slice, whose thickness does not count."""
    if mask and image.plane and mask.affine is not None and image.plane.affine is not None:
        return disagreement(mask._replace(spacing=image.plane.spacing), image.plane)
    return disagreement(mask, image.grid) if mask and image.grid else None
