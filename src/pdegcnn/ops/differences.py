"""Left-invariant derivatives by central differences, in plain torch."""

import itertools
import math

import torch
from torch import Tensor

from pdegcnn.geometry import se2
from pdegcnn.geometry.constants import constant
from pdegcnn.geometry.spaces import SPACES, Space
from pdegcnn.ops import tables

_angles = constant(se2.angles)


def derivatives(
    u: Tensor, *, mixed: bool = True, space: Space | None = None
) -> tuple[list[Tensor], dict[tuple[int, int], Tensor]]:
    """Returns the derivatives first[i] = Aᵢu and second[i, j] = (AᵢAⱼ + AⱼAᵢ)u / 2 for i ≤ j.

    Without `mixed`, `second` has only the entries with i = j.

    The axes are forward, sideways and angular (a radian) on M₂, and x, y and z on ℝ² and ℝ³. The stencil is 3 points
    wide, and the image's border is repeated. Half-precision features give float32. M₃ has too few directions for it.
    """
    orientations, domain = tables.domain_of(u, space)
    if domain == SPACES["m3"]:
        raise ValueError("derivatives are not defined on M₃")
    u = u.to(tables.precision(u))
    sides = [_sides(u, -1 - i) for i in range(domain.axes)]
    first = [(after - before) / 2 for before, after in sides]
    second = {(i, i): (before + after).sub(u, alpha=2) for i, (before, after) in enumerate(sides)}
    if mixed or domain.oriented:
        second |= {(i, j): _slope(first[i], -1 - j) for i, j in itertools.combinations(range(domain.axes), 2)}
    if not domain.oriented:
        return first, second

    theta, step = _angles(orientations, like=u)[:, None, None], 2 * math.pi / orientations
    first = list(se2.rotate(first[0], first[1], -theta))
    # The anisotropic part of a Hessian rotates twice as fast as a vector.
    mean = (second[0, 0] + second[1, 1]) / 2
    excess, shear = se2.rotate(second[0, 0] - mean, second[0, 1], -2 * theta)
    before, after = u.roll(1, 2), u.roll(-1, 2)
    angular = (after - before) / (2 * step)
    second = {(0, 0): mean + excess, (1, 1): mean - excess, (2, 2): (before + after).sub(u, alpha=2) / step**2}
    if mixed:
        second[0, 1] = shear
        for i, rotated_first in enumerate(se2.rotate(_slope(angular, -1), _slope(angular, -2), -theta)):
            second[i, 2] = (rotated_first + (first[i].roll(-1, 2) - first[i].roll(1, 2)) / (2 * step)) / 2
    return [*first, angular], second


def _sides(u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Returns each point's neighbours before and after it along an axis, with the border repeated."""
    length = u.shape[axis]
    padded = torch.cat((u.narrow(axis, 0, 1), u, u.narrow(axis, length - 1, 1)), axis)
    return padded.narrow(axis, 0, length), padded.narrow(axis, 2, length)


def _slope(u: Tensor, axis: int) -> Tensor:
    """Returns the central difference along an axis."""
    before, after = _sides(u, axis)
    return (after - before) / 2
