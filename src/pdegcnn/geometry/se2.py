"""The roto-translation group. An element is (x, y, θ) and a tangent vector (c1, c2, c3), both on the last axis."""

import math

import torch
from torch import Tensor


def angles(orientations: int) -> Tensor:
    """Returns the angle of each orientation in radians, [O], in float64."""
    return torch.arange(orientations, dtype=torch.float64) * (2 * math.pi / orientations)


def rotate(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Rotates the vector (x, y) by `angle` radians from +x toward +y."""
    cos, sin = angle.cos(), angle.sin()
    return cos * x - sin * y, sin * x + cos * y


def _sinc(x: Tensor) -> Tensor:
    """Returns sin(x) / x. Near 0, where convection starts, a series keeps the derivative from cancelling to noise."""
    small, square = x.abs() < 0.02, x * x
    safe = torch.where(small, 1.0, x)
    series = 1 + square * (square / 120 - 1 / 6)
    return torch.where(small, series, safe.sin() / safe)


def exp(c: Tensor, heading: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the displacement (x, y, θ) from a point p with the orientation `heading` to p·exp(c).

    The path is a circular arc, whose chord points halfway through the rotation.
    """
    c1, c2, c3 = c.unbind(-1)
    half = c3 / 2
    chord = _sinc(half)
    return *rotate(chord * c1, chord * c2, heading + half), c3


def log(g: Tensor) -> Tensor:
    """Returns the tangent vector whose `exp` at heading 0 is the element g, for θ in [−π, π]."""
    x, y, theta = g.unbind(-1)
    chord = _sinc(theta / 2)
    return torch.stack((*rotate(x / chord, y / chord, -theta / 2), theta), -1)
