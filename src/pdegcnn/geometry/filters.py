"""Filters that turn with the orientation: quadratic B-splines and cake wavelets."""

import math

import torch
from torch import Tensor

from pdegcnn.geometry import se2, stencils
from pdegcnn.geometry.constants import constant


def bspline(x: Tensor) -> Tensor:
    """The quadratic B-spline, whose whole-number shifts sum to 1."""
    x = x.abs()
    return torch.where(x < 0.5, 0.75 - x * x, (1.5 - x).clamp(min=0) ** 2 / 2)


@constant
def spline_sampling(orientations: int, size: stencils.Size) -> Tensor:
    """The matrix [O, taps, coefficients] from a grid of B-spline coefficients to the filter at each orientation."""
    turn, y, x = (axis.flatten() for axis in torch.meshgrid(*map(stencils.offsets, size), indexing="ij"))
    forward, sideways = se2.rotate(x, y, -se2.angles(orientations)[:, None])
    across_turns = bspline(turn[:, None] - turn) if size[0] > 1 else 1.0
    return bspline(forward[..., None] - x) * bspline(sideways[..., None] - y) * across_turns


@constant
def cake_wavelets(orientations: int, size: int) -> Tensor:
    """The real parts of the cake wavelets, [O, size, size]. Wavelet o responds to lines along orientation o.

    Their spectra cut a disc into overlapping slices, so together they pass every frequency well inside it unchanged.
    """
    frequencies = stencils.offsets(size) * (2 / size)  # 1 is the Nyquist frequency
    fy, fx = torch.meshgrid(frequencies, frequencies, indexing="ij")
    radius2 = fx * fx + fy * fy
    # A Gaussian divided by its own Taylor series of order 8: flat at first, with its inflection at 0.8.
    q = radius2 * (8.5 / 0.8**2)
    disc = torch.exp(-q) * sum(q**k / math.factorial(k) for k in range(9))

    # A line's spectrum is perpendicular to it.
    gap = torch.atan2(fy, fx) - se2.angles(orientations)[:, None, None] - math.pi / 2
    slices = sum(bspline((gap / (2 * math.pi) + turns) * orientations) for turns in range(-2, 4))
    spectra = disc * torch.where(radius2 == 0, 1 / orientations, slices)
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(spectra, (1, 2))).real, (1, 2))
