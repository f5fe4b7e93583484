"""The orientations of M₃: directions toward a cube's faces, edges and corners, as (x, y, z)."""

import functools
import itertools
import math

import torch
from torch import Tensor

from pdegcnn.geometry.constants import constant

USUAL_COUNT = 14
USUAL_ANGLE = 55.0  # degrees; from a face to its corners is 54.7

# By how many of its coordinates are not 0: the share of the sphere that is nearest to such a direction.
_SHARES = {
    6: {1: 1 / 6},
    14: {1: 0.067777800232, 3: 0.074166649826},
    18: {1: 0.046783656212, 2: 0.059941505227},
    26: {1: 0.045777891205, 2: 0.036980627876, 3: 0.035195639782},
}


def _points(count: int) -> list[tuple[int, ...]]:
    if count not in _SHARES:
        raise ValueError(f"M₃ has 6, 14, 18 or 26 orientations, not {count}")
    cube = list(itertools.product((1, 0, -1), repeat=3))
    return [point for kind in _SHARES[count] for point in cube if 3 - point.count(0) == kind]


def directions(orientations: int = USUAL_COUNT) -> Tensor:
    """Unit vectors [O, 3] as (x, y, z), in float64.

    They point to a cube's faces (6), faces and corners (14), faces and edges (18), or all three (26).
    """
    return torch.nn.functional.normalize(torch.tensor(_points(orientations), dtype=torch.float64), dim=1)


@constant
def shares(count: int) -> Tensor:
    """What each direction weighs in a mean over the sphere, [O]."""
    kinds = [3 - point.count(0) for point in _points(count)]
    weights = torch.tensor([_SHARES[count][kind] for kind in kinds], dtype=torch.float64)
    return weights / weights.sum()


def _angles(count: int) -> list[list[float]]:
    """Between each two directions, in degrees. One orientation stands for none at all, as on ℝ³."""

    def between(a: tuple[int, ...], b: tuple[int, ...]) -> float:
        cosine = (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) / math.sqrt((3 - a.count(0)) * (3 - b.count(0)))
        return round(math.degrees(math.acos(cosine)), 6)

    points = _points(count) if count > 1 else [(1, 0, 0)]
    return [[between(a, b) for b in points] for a in points]


def _most_within(angles: list[list[float]], limit: float) -> int:
    return max(len([angle for angle in row if angle <= limit]) for row in angles)


@functools.cache
def layers_within(count: int, max_angle: float) -> int:
    """How many orientations a stencil must hold to reach that far from each of them. It is odd."""
    if not 0 <= max_angle < 180:  # half a turn has no shortest way
        raise ValueError(f"max_angle must be at least 0 and below 180 degrees, not {max_angle}")
    return _most_within(_angles(count), max_angle) // 2 * 2 + 1


def neighbours(count: int, layers: int) -> list[list[int]]:
    """For each direction, all that lie within the widest angle that `layers` can hold, with itself in the middle.

    So a direction's neighbours have it for a neighbour too. Spare places repeat the direction itself.
    """
    angles = _angles(count)
    limit = max(a for a in {a for row in angles for a in row} if a < 180 and _most_within(angles, a) <= layers)
    rows = [[s for s, angle in enumerate(row) if 0 < angle <= limit] + [o] * layers for o, row in enumerate(angles)]
    return [[*row[: layers // 2], o, *row[layers // 2 : layers - 1]] for o, row in enumerate(rows)]


@constant
def sources(count: int, layers: int) -> Tensor:
    """`neighbours` as the kernels take them, [O, layers]."""
    return torch.tensor(neighbours(count, layers), dtype=torch.int32)


def reached(count: int, layers: int, max_angle: float) -> Tensor:
    """Which of the `neighbours` are within `max_angle`, and not spare: [O, layers]."""
    angles, rows = _angles(count), enumerate(neighbours(count, layers))
    return torch.tensor([[a == layers // 2 or 0 < angles[o][s] <= max_angle for a, s in enumerate(r)] for o, r in rows])
