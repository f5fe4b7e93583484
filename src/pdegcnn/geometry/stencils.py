"""The taps of a stencil in the group's logarithmic coordinates.

A stencil is the neighbourhood that a kernel covers, and a tap is one point of it. A layer of a stencil holds the taps
that read one orientation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pdegcnn.geometry import se2, se3, sphere
from pdegcnn.geometry.constants import constant
from pdegcnn.geometry.spaces import Traits

Size = tuple[int, ...]  # orientations, height, width; in a volume: orientations, depth, height, width


class Stencil(NamedTuple):
    """The taps around each point of a space. ℝ² and ℝ³ have one orientation here."""

    domain: Traits
    orientations: int
    size: Size
    max_angle: float

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one channel's table in the public functions, which has no orientation axes on ℝ² and ℝ³."""
        return (self.orientations, *self.size) if self.domain.oriented else self.size[1:]

    def coordinates(self, like: Tensor) -> Tensor:
        """Returns a new tensor [d, *shape] with each tap's coordinates."""
        c = rounded_coordinates(self.orientations, self.size, like=like)
        return c[: self.domain.metrics].reshape(-1, *self.shape).clone()

    def quadrature_weights(self, like: Tensor) -> Tensor:
        """Returns each tap's quadrature weight in a sum. The result broadcasts to [O, *size]."""
        if self.domain.axes == 2:
            return layer_weights(self.orientations, self.size[0], like=like)
        return volume_layer_weights(self.orientations, self.size[0], self.max_angle, like=like)


def fit(size: Size, orientations: int) -> Size:
    """Limits a stencil to 180° on either side, since further taps would reach the same orientations again."""
    return min(size[0], orientations // 2 * 2 + 1), size[1], size[2]


def offsets(extent: int) -> Tensor:
    """Returns each tap's offset from the centre, [extent]. The offsets of an even extent are halves."""
    return torch.arange(extent, dtype=torch.float64) - (extent - 1) / 2


def coordinates(orientations: int, size: Size) -> Tensor:
    """Returns c = log(q⁻¹p) for an output point p at each orientation and the input q at each tap: [3, O, *size]."""
    if len(size) == 4:
        return _volume_coordinates(orientations, size)
    step = 2 * math.pi / orientations
    theta, rotation, dy, dx = torch.meshgrid(
        se2.angles(orientations), offsets(size[0]) * step, offsets(size[1]), offsets(size[2]), indexing="ij"
    )
    x, y = se2.rotate(-dx, -dy, -(theta + rotation))
    return se2.log(torch.stack((x, y, -rotation), -1)).movedim(-1, 0)


@constant
def rounded_coordinates(orientations: int, size: Size) -> Tensor:
    """Returns `coordinates` without rounding noise or −0, so that even a step such as c[0] > 0 is equivariant."""
    return (coordinates(orientations, size) * 1e13).round() / 1e13 + 0.0


def displacements(size: Size) -> Tensor:
    """Returns the vector (x, y, z) from the centre to each tap of a stencil of (depth, height, width): [*size, 3]."""
    return torch.stack(torch.meshgrid(*map(offsets, size), indexing="ij")[::-1], -1)


def _volume_coordinates(orientations: int, size: Size) -> Tensor:
    """Computes `coordinates` on M₃, or on ℝ³ if there is one orientation."""
    d = -displacements(size[1:])
    if orientations == 1:
        return d.movedim(-1, 0)[:, None, None]
    n = sphere.directions(orientations)
    m = n[torch.tensor(sphere.neighbours(orientations, size[0]))]
    return se3.log(d, m[:, :, None, None, None], n[:, None, None, None, None]).movedim(-1, 0)


def _monomials(orientations: int, size: Size, dimension: int, full: bool) -> Tensor:
    """Returns the products of coordinates that the entries of a metric multiply: [entries, O · taps]."""
    c = coordinates(orientations, size)[:dimension].flatten(1)
    return (c[:, None] * c[None]).flatten(0, 1) if full else c * c


@constant
def _distinct(orientations: int, size: Size, dimension: int, full: bool, part: int) -> Tensor:
    """Returns the distinct columns of the monomials if `part` is 0, and each tap's index among them if it is 1."""
    monomials = _monomials(orientations, size, dimension, full)
    if torch.compiler.is_compiling():  # which cannot trace unique
        return (monomials, torch.arange(monomials.shape[1]))[part]
    return torch.unique(monomials.round(decimals=13), dim=1, return_inverse=True)[part]


def tabulate(kernel: Callable[[Tensor], Tensor], metric: Tensor, orientations: int, size: Size) -> Tensor:
    """Evaluates kernel(ρ²) at each tap, [C, O, *size], for a diagonal metric [C, d] or a full one [C, d, d].

    By symmetry, the 1,000 taps of the paper's stencil have under 100 distinct distances. Each is evaluated once.
    """
    layout = (orientations, size, metric.shape[1], metric.dim() == 3)
    monomials, column = _distinct(*layout, 0, like=metric), _distinct(*layout, 1, like=metric)
    # Not a matrix product, which autocast and TF32 would round.
    values = kernel((metric.flatten(1)[:, :, None] * monomials).sum(1))
    return values.gather(1, column.expand(len(values), -1)).unflatten(1, (orientations, *size))


@constant
def layer_weights(orientations: int, extent: int) -> Tensor:
    """Returns the quadrature weight of each layer on M₂, [extent, 1, 1]. Layers at ±π coincide, and get half each."""
    at_pi = 2 * offsets(extent).abs() == orientations
    return torch.where(at_pi, 0.5, 1.0).double()[:, None, None]


@constant
def volume_layer_weights(orientations: int, layers: int, max_angle: float) -> Tensor:
    """Returns the quadrature weight of each layer in a volume, [O, layers, 1, 1, 1]: about 1, or 0 beyond the angle."""
    weights = sphere.reached(orientations, layers, max_angle).double()
    if orientations > 1:
        each = orientations * sphere.quadrature_weights(orientations, like=weights)
        weights = weights * each[torch.tensor(sphere.neighbours(orientations, layers))]
    return weights[..., None, None, None]
