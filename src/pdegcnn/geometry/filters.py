"""Filters that rotate with the orientation: quadratic B-splines and cake wavelets."""

import math

import torch
from torch import Tensor

from pdegcnn.geometry import se2, sphere, stencils
from pdegcnn.geometry.constants import constant


def bspline(x: Tensor) -> Tensor:
    """Evaluates the quadratic B-spline, whose integer shifts sum to 1."""
    x = x.abs()
    return torch.where(x < 0.5, 0.75 - x * x, (1.5 - x).clamp(min=0) ** 2 / 2)


@constant
def spline_sampling(orientations: int, size: stencils.Size) -> Tensor:
    """Returns the matrix [O, taps, coefficients] from B-spline coefficients to the filter at each orientation of M₂."""
    layer, y, x = (axis.flatten() for axis in torch.meshgrid(*map(stencils.offsets, size), indexing="ij"))
    forward, sideways = se2.rotate(x, y, -se2.angles(orientations)[:, None])
    across_layers = bspline(layer[:, None] - layer) if size[0] > 1 else 1.0
    return bspline(forward[..., None] - x) * bspline(sideways[..., None] - y) * across_layers


def axial_knots(size: stencils.Size) -> tuple[int, int]:
    """Returns the numbers of B-spline coefficients of a 3D filter: along its direction, and away from that axis."""
    return max(size), max(size) // 2 + 1


def _axial_splines(along: Tensor, away: Tensor, size: stencils.Size) -> Tensor:
    """Evaluates every B-spline at these distances along an axis and away from it: [..., coefficients].

    Each radial spline is added to its mirror image, so that a filter is smooth on its axis.
    """
    lengthwise, outward = axial_knots(size)
    radii = torch.arange(outward)
    mirrored = torch.where(radii > 0, bspline(away[..., None] + radii), 0)
    rings = bspline(away[..., None] - radii) + mirrored
    return (bspline(along[..., None] - stencils.offsets(lengthwise))[..., None] * rings[..., None, :]).flatten(-2)


@constant
def axial_sampling(orientations: int, size: stencils.Size) -> Tensor:
    """Returns the matrix [O, taps, coefficients] from B-spline coefficients to a 3D lift's filters.

    A filter depends on (r·n, |r×n|) for a tap r, and so is symmetric about its direction n.
    """
    r, n = stencils.displacements(size).flatten(0, 2)[None], sphere.directions(orientations)[:, None]
    return _axial_splines((r * n).sum(-1), torch.linalg.cross(r, n).norm(dim=-1), size)


@constant
def invariant_sampling(orientations: int, size: stencils.Size) -> Tensor:
    """Returns the matrix [O, taps, coefficients] from B-spline coefficients to a convolution kernel on M₃.

    The kernel depends on the invariants (v·m, |v×m|, θ) of `se3.log`. It is linear in θ, between two sets of
    coefficients.
    """
    along, away, theta = stencils.coordinates(orientations, size)
    rotated = theta / math.radians(sphere.DEFAULT_MAX_ANGLE)
    splines = torch.stack((1 - rotated, rotated), -1)[..., None] * _axial_splines(along, away, size[1:])[..., None, :]
    weights = stencils.volume_layer_weights(orientations, size[0], sphere.DEFAULT_MAX_ANGLE, like=theta)
    return (splines.flatten(-2) * weights[..., None]).flatten(1, 4)


@constant
def cake_wavelets(orientations: int, size: int) -> Tensor:
    """Returns the real parts of the cake wavelets, [O, size, size]. Wavelet o responds to lines along orientation o.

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
    slices = sum(bspline((gap / (2 * math.pi) + wraps) * orientations) for wraps in range(-2, 4))
    spectra = disc * torch.where(radius2 == 0, 1 / orientations, slices)
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(spectra, (1, 2))).real, (1, 2))
