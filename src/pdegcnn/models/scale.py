"""Matches a photograph to the resolution that a network was trained at, by its field of view."""

import math

from torch import Tensor

from pdegcnn.common.facts import DatasetFacts
from pdegcnn.errors import InputError
from pdegcnn.models.field_of_view import field_of_view_diameter

_CLOSE_ENOUGH = 1.1  # resampling blurs, so a smaller difference in scale is left alone
_SMALLEST_FACTOR, _LARGEST_FACTOR = 1 / 64, 8


def parse_scale(text: str, facts: DatasetFacts) -> float | str:
    """Return --scale as a factor, or as "fov" if each image's field of view is to be measured."""
    if text == "auto":
        text = "fov" if facts.rescale and facts.field_of_view else "off"
    if text == "fov":
        if not facts.field_of_view:
            raise InputError("--scale fov needs weights that were trained on images with a round field of view.")
        return text
    try:
        factor = 1.0 if text == "off" else float(text)
    except ValueError:
        factor = math.nan
    if not _SMALLEST_FACTOR <= factor <= _LARGEST_FACTOR:
        raise InputError(f"--scale must be auto, fov, off or a factor from 1/64 to 8, such as 0.5, not {text!r}.")
    return factor


def scale_factor(image: Tensor, scale: float | str, facts: DatasetFacts) -> float | None:
    """Return the factor to resize an image [C, H, W] by, or None if `scale` is "fov" and it has no field of view."""
    if not isinstance(scale, str):
        return scale
    diameter = field_of_view_diameter(image)
    if diameter is None:
        return None
    assert facts.field_of_view is not None
    factor = min(max(facts.field_of_view / diameter, _SMALLEST_FACTOR), _LARGEST_FACTOR)
    return 1.0 if 1 / _CLOSE_ENOUGH < factor < _CLOSE_ENOUGH else factor
