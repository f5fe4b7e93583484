"""The public operators. Each computes a small table from its parameters, and applies that to the features."""

import torch
from torch import Tensor

from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.geometry.sphere import DEFAULT_MAX_ANGLE
from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.tables import Distance, KernelSize


def convection(u: Tensor, velocity: Tensor, t: float = 1.0, *, space: Space | None = None) -> Tensor:
    """Solves ∂u/∂t = −c·u: the output at p is the input at p·exp(−t·c), interpolated, and zero outside the image.

    Args:
        u: features on any of the four spaces.
        velocity: c as [C, 3] (forward, sideways, radians) on M₂, [C, 1] (forward) on M₃, or (x, y[, z]) on ℝ² and ℝ³.
        t: the evolution time.
        space: needed only for "r3".
    """
    return dispatch.evolve(u, shift=tables.shift(u, velocity, t, space))


def diffusion(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize = 5,
    alpha: float | Tensor = 1.0,
    t: float = 1.0,
    *,
    space: Space | None = None,
    max_angle: float = DEFAULT_MAX_ANGLE,
    distance: Distance = "logarithmic",
) -> Tensor:
    """Solves ∂u/∂t = −(−Δ)^α u: a weighted mean over the taps that lie inside the image.

    The arguments are those of `dilation`. A tensor `alpha` must be below 1.
    """
    return correlate_channels(
        u, tables.heat(u, metric, kernel_size, alpha, t, space, max_angle, distance), normalize=True
    )


def dilation(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize = 5,
    alpha: float | Tensor = 0.65,
    t: float = 1.0,
    *,
    space: Space | None = None,
    max_angle: float = DEFAULT_MAX_ANGLE,
    distance: Distance = "logarithmic",
) -> Tensor:
    """Solves ∂u/∂t = ‖∇u‖^2α: the maximum of u(q) − k(q⁻¹p) over the taps that lie inside the image.

    Args:
        u: features on any of the four spaces.
        metric: a positive diagonal [C, d] or a positive definite matrix [C, d, d], with d = 2 on ℝ² and otherwise 3.
            On M₂ and M₃ its axes are forward, sideways and angular. On M₃ only a diagonal one is invariant.
        kernel_size: an odd number, or one for each of (orientations, height, width) on M₂, (height, width) on ℝ², or
            (depth, height, width) in a volume.
        alpha: from ½ (max pooling) to 1 (a quadratic kernel). A scalar tensor above ½ receives a gradient.
        t: the evolution time.
        space: needed only for "r3".
        max_angle: on M₃, the taps reach the orientations within this many degrees.
        distance: the estimate ρ. It is "logarithmic", on M₂ also "half_angle" or "combined", or a function
            (c, metric) → ρ² [C, O, *stencil] of the `coordinates` c.
    """
    return dispatch.evolve(u, dilation=tables.costs(u, metric, kernel_size, alpha, t, space, max_angle, distance))


def erosion(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize = 5,
    alpha: float | Tensor = 0.65,
    t: float = 1.0,
    *,
    space: Space | None = None,
    max_angle: float = DEFAULT_MAX_ANGLE,
    distance: Distance = "logarithmic",
) -> Tensor:
    """Solves ∂u/∂t = −‖∇u‖^2α: the minimum of u(q) + k(q⁻¹p). The arguments are those of `dilation`."""
    return dispatch.evolve(u, erosion=tables.costs(u, metric, kernel_size, alpha, t, space, max_angle, distance))


def coordinates(
    orientations: int,
    kernel_size: KernelSize = 5,
    *,
    space: Space = "m2",
    max_angle: float = DEFAULT_MAX_ANGLE,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Returns c = log(q⁻¹p), from the input q at each tap to the output p. Functions of c are equivariant.

    - On M₂ it is [3, O, layers, height, width]: forward, sideways, and the rotation in radians.
    - On M₃ it is [3, O, layers, depth, height, width]: forward, and the sizes of the sideways step and of the rotation.
    - On ℝ² and ℝ³ it is [2, height, width] and [3, depth, height, width]: x, y and z, which do not rotate.

    A layer is one of the orientations that the stencil reads. ℝ² and ℝ³ make no use of `orientations`.
    """
    domain = traits(space)
    if not isinstance(orientations, int) or orientations < 1:
        raise ValueError(f"orientations must be a positive integer, not {orientations!r}")
    extents = [orientations if axis == "O" else 1 for axis in domain.layout]
    like = torch.empty(0, 1, *extents, dtype=dtype, device=device)
    return tables.stencil_of(like, kernel_size, space, max_angle).coordinates(like)


def max_plus(u: Tensor, costs: Tensor, *, space: Space | None = None, max_angle: float = DEFAULT_MAX_ANGLE) -> Tensor:
    """Returns the maximum of u(q) − cost over the taps that lie inside the image.

    Args:
        u: features on any of the four spaces.
        costs: [C, O, *stencil], or [C, *stencil] on ℝ² and ℝ³: for each channel, the shape of one of the `coordinates`.
            They may be negative. A tap of cost +∞ is left out, which the centre must not be.
        space: needed only for "r3".
        max_angle: on M₃, that of the coordinates.
    """
    return dispatch.evolve(u, dilation=tables.as_costs(*tables.check_table(u, costs, "costs", space, max_angle)))


def min_plus(u: Tensor, costs: Tensor, *, space: Space | None = None, max_angle: float = DEFAULT_MAX_ANGLE) -> Tensor:
    """Returns the minimum of u(q) + cost. The arguments are those of `max_plus`."""
    return dispatch.evolve(u, erosion=tables.as_costs(*tables.check_table(u, costs, "costs", space, max_angle)))


def weighted_sum(
    u: Tensor,
    weights: Tensor,
    *,
    normalize: bool = False,
    space: Space | None = None,
    max_angle: float = DEFAULT_MAX_ANGLE,
) -> Tensor:
    """Returns the sum of weight · u(q) over the taps inside the image, or with `normalize` their weighted mean.

    The weights are shaped as the costs of `max_plus`. On M₃, each counts by its orientation's share of the sphere.
    """
    return correlate_channels(
        u, tables.as_weights(*tables.check_table(u, weights, "weights", space, max_angle)), normalize
    )


def correlate_channels(u: Tensor, weights: Tensor, normalize: bool) -> Tensor:
    """Correlates each channel with its `weights` [C, O, *size]. `normalize` divides by their sum inside the image."""
    table, padding = weights.transpose(0, 1).unsqueeze(2), tuple(extent // 2 for extent in weights.shape[3:])
    out = dispatch.correlate(u.to(table.dtype), table, padding)
    if normalize:
        out = dispatch.divide(out, dispatch.correlate(table.new_ones(1, *u.shape[1:]), table, padding))
    return out.to(u.dtype)
