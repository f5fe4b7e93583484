"""The table of an interpolated shift, in plain torch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pdegcnn.geometry import se2
from pdegcnn.geometry.constants import constant

_FAR = 2**24  # beyond any image, and exact in float32
_angles = constant(se2.angles)


class Shift(NamedTuple):
    """The table of an interpolated shift of each channel.

    It stands for out[o, y, x] = Σ weights[o, a, b, c] · u[o + step + a, y + dy + b, x + dx + c]. In a volume, step + a
    is added to z, and not to o.
    """

    steps: Tensor  # [C], or [C, O] in a volume; int32
    offsets: Tensor  # [C, O, 2] = (dy, dx), int32
    weights: Tensor  # [C, O, 2, 2, 2]


def m2_shift(velocity: Tensor, orientations: int, t: float) -> Shift:
    """Returns the shift on M₂ that interpolates at p·exp(−t·velocity), for velocities [C, 3]."""
    c = -t * velocity
    dx, dy, theta = se2.exp(c[:, None], _angles(orientations, like=c))
    tables = interpolation(torch.stack(((theta * (orientations / (2 * math.pi))).expand_as(dx), dy, dx), -1))
    return Shift(tables.steps[:, 0], tables.offsets, tables.weights)


def interpolation(position: Tensor) -> Shift:
    """Splits offsets [..., 3] into their integer parts and the weights of trilinear interpolation."""
    corner = position.detach().floor()
    fraction = position - corner
    a, b, c = torch.stack((1 - fraction, fraction), -1).unbind(-2)
    weights = a[..., :, None, None] * b[..., None, :, None] * c[..., None, None, :]
    corner = corner.nan_to_num().clamp(-_FAR, _FAR).int()
    return Shift(corner[..., 0], corner[..., 1:], weights)
