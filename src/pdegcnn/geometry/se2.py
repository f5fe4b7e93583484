"""The roto-translation group. An element is (x, y, θ) and a tangent vector (c1, c2, c3), both on the last axis."""

import math

import torch
from torch import Tensor


def angles(orientations: int) -> Tensor:
    return torch.arange(orientations, dtype=torch.float64) * (2 * math.pi / orientations)


def rotate(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cos, sin = angle.cos(), angle.sin()
    return cos * x - sin * y, sin * x + cos * y


def _sinc(x: Tensor) -> Tensor:
    """sin(x) / x. Convection starts at 0, where the derivative of that quotient cancels to noise."""
    small, square = x.abs() < 0.1, x * x
    safe = torch.where(small, 1.0, x)
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return torch.where(small, series, safe.sin() / safe)


def exp(c: Tensor) -> Tensor:
    """The end of a circular arc: its chord points halfway through the turn."""
    c1, c2, c3 = c.unbind(-1)
    chord = _sinc(c3 / 2)
    return torch.stack((*rotate(chord * c1, chord * c2, c3 / 2), c3), -1)


def log(g: Tensor) -> Tensor:
    """The inverse of `exp`, for θ in [−π, π]."""
    x, y, theta = g.unbind(-1)
    chord = _sinc(theta / 2)
    return torch.stack((*rotate(x / chord, y / chord, -theta / 2), theta), -1)
