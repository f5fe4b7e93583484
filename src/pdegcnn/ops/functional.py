"""The public operators: compute a table, then apply it."""

from torch import Tensor

from pdegcnn.geometry.spaces import Space
from pdegcnn.geometry.sphere import USUAL_ANGLE
from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.tables import KernelSize


def convection(u: Tensor, velocity: Tensor, t: float = 1.0, *, space: Space | None = None) -> Tensor:
    """Solve ∂u/∂t = −c·u: the output at p is the input at p·exp(−t·c), interpolated, and zero outside the image.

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
    max_angle: float = USUAL_ANGLE,
) -> Tensor:
    """Solve ∂u/∂t = −(−Δ)^α u: a weighted mean over the taps that lie inside the image.

    The arguments are those of `dilation`. A tensor `alpha` must be below 1.
    """
    table = tables.heat(u, metric, kernel_size, alpha, t, space, max_angle)
    padding = tuple(extent // 2 for extent in table.shape[4:])
    total = dispatch.correlate(table.new_ones(1, *u.shape[1:]), table, padding)
    return dispatch.divide(dispatch.correlate(u.to(table.dtype), table, padding), total).to(u.dtype)


def dilation(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize = 5,
    alpha: float | Tensor = 0.65,
    t: float = 1.0,
    *,
    space: Space | None = None,
    max_angle: float = USUAL_ANGLE,
) -> Tensor:
    """Solve ∂u/∂t = ‖∇u‖^2α: the maximum of u(q) − k(q⁻¹p) over the taps that lie inside the image.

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
    """
    return dispatch.evolve(u, dilation=tables.costs(u, metric, kernel_size, alpha, t, space, max_angle))


def erosion(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize = 5,
    alpha: float | Tensor = 0.65,
    t: float = 1.0,
    *,
    space: Space | None = None,
    max_angle: float = USUAL_ANGLE,
) -> Tensor:
    """Solve ∂u/∂t = −‖∇u‖^2α: the minimum of u(q) + k(q⁻¹p). The arguments are those of `dilation`."""
    return dispatch.evolve(u, erosion=tables.costs(u, metric, kernel_size, alpha, t, space, max_angle))
