"""The orientations of M₃: directions toward a cube's faces, edges and corners, as (x, y, z)."""

import functools
import itertools
import math

import torch
from torch import Tensor

from pdegcnn.geometry.constants import constant

DEFAULT_ORIENTATIONS = 14
DEFAULT_MAX_ANGLE = 55.0  # degrees; from a face to its corners is 54.7

# For each number of orientations, the fraction of the sphere that is nearest to one direction. That depends on how many
# of its coordinates are not 0: 1 for a face, 2 for an edge and 3 for a corner.
_AREA_FRACTIONS = {
    6: {1: 1 / 6},
    14: {1: 0.067777800232, 3: 0.074166649826},
    18: {1: 0.046783656212, 2: 0.059941505227},
    26: {1: 0.045777891205, 2: 0.036980627876, 3: 0.035195639782},
}


def _points(count: int) -> list[tuple[int, ...]]:
    """Returns the directions as integer vectors: toward the faces first, then the edges, then the corners."""
    if count not in _AREA_FRACTIONS:
        raise ValueError(f"M₃ has 6, 14, 18 or 26 orientations, not {count}")
    cube = list(itertools.product((1, 0, -1), repeat=3))
    return [point for kind in _AREA_FRACTIONS[count] for point in cube if 3 - point.count(0) == kind]


def directions(orientations: int = DEFAULT_ORIENTATIONS) -> Tensor:
    """Returns the orientations of M₃ as unit vectors [O, 3] of (x, y, z), in float64.

    They point to a cube's faces (6), faces and corners (14), faces and edges (18), or all three (26).
    """
    return torch.nn.functional.normalize(torch.tensor(_points(orientations), dtype=torch.float64), dim=1)


def in_opposite_halves(count: int) -> list[int]:
    """Returns the indices of half of the directions, followed by that of each one's opposite."""
    points = _points(count)
    half = [index for index, point in enumerate(points) if point > (0, 0, 0)]
    return half + [points.index(tuple(-x for x in points[index])) for index in half]


@constant
def quadrature_weights(count: int) -> Tensor:
    """Returns each direction's quadrature weight in a mean over the sphere, [O]."""
    kinds = [3 - point.count(0) for point in _points(count)]
    weights = torch.tensor([_AREA_FRACTIONS[count][kind] for kind in kinds], dtype=torch.float64)
    return weights / weights.sum()


def _angles(count: int) -> list[list[float]]:
    """Returns the angle between every two directions, in degrees. A count of 1 stands for ℝ³, which has none."""

    def between(a: tuple[int, ...], b: tuple[int, ...]) -> float:
        cosine = (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) / math.sqrt((3 - a.count(0)) * (3 - b.count(0)))
        return round(math.degrees(math.acos(cosine)), 6)

    points = _points(count) if count > 1 else [(1, 0, 0)]
    return [[between(a, b) for b in points] for a in points]


def _most_within(angles: list[list[float]], limit: float) -> int:
    """Returns the largest number of directions that lie within `limit` degrees of any one direction."""
    return max(len([angle for angle in row if angle <= limit]) for row in angles)


@functools.cache
def layers_within(count: int, max_angle: float) -> int:
    """Returns the odd number of layers that a stencil needs to reach `max_angle` degrees from every direction."""
    if not 0 <= max_angle < 180:  # opposite directions have no unique shortest rotation
        raise ValueError(f"max_angle must be at least 0 and below 180 degrees, not {max_angle}")
    return _most_within(_angles(count), max_angle) // 2 * 2 + 1


def neighbours(count: int, layers: int) -> list[list[int]]:
    """Returns, for each direction, the directions that the `layers` of its stencil read, with itself in the middle.

    They are all that lie within the widest angle that the layers can hold, so the relation is symmetric. Spare layers
    repeat the direction itself.
    """
    angles = _angles(count)
    distinct = {angle for row in angles for angle in row}
    limit = max(angle for angle in distinct if angle < 180 and _most_within(angles, angle) <= layers)
    rows = []
    for own, row in enumerate(angles):
        others = [other for other, angle in enumerate(row) if 0 < angle <= limit]
        others += [own] * (layers - 1 - len(others))
        rows.append([*others[: layers // 2], own, *others[layers // 2 : layers - 1]])
    return rows


@constant
def sources(count: int, layers: int) -> Tensor:
    """Returns `neighbours` as the int32 tensor [O, layers] that the kernels take."""
    return torch.tensor(neighbours(count, layers), dtype=torch.int32)


def reached(count: int, layers: int, max_angle: float) -> Tensor:
    """Returns a mask [O, layers] of the `neighbours` that are within `max_angle` and are not spare layers."""
    angles = torch.tensor(_angles(count), dtype=torch.float64).gather(1, torch.tensor(neighbours(count, layers)))
    is_middle = torch.arange(layers) == layers // 2
    return is_middle | ((angles > 0) & (angles <= max_angle))
