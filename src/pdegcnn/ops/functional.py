"""The public operators: compute a table, then apply it."""

from torch import Tensor

from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.tables import KernelSize


def convection(u: Tensor, velocity: Tensor, t: float = 1.0) -> Tensor:
    """Solve ∂u/∂t = −c·u: the output at p is the input at p·exp(−t·c), interpolated, and zero outside the image.

    Args:
        u: [B, C, O, H, W] on M₂, or [B, C, H, W] on ℝ².
        velocity: c as [C, 3] (forward, sideways, radians) on M₂, or [C, 2] (x, y) on ℝ².
        t: the evolution time.
    """
    return dispatch.evolve(u, shift=tables.shift(u, velocity, t))


def diffusion(
    u: Tensor, metric: Tensor, kernel_size: KernelSize = 5, alpha: float | Tensor = 1.0, t: float = 1.0
) -> Tensor:
    """Solve ∂u/∂t = −(−Δ)^α u: a weighted mean over the taps that lie inside the image.

    The arguments are those of `dilation`. A tensor `alpha` must be below 1.
    """
    table = tables.heat(u, metric, kernel_size, alpha, t)
    padding = (table.shape[-2] // 2, table.shape[-1] // 2)
    total = dispatch.correlate(table.new_ones(1, *u.shape[1:]), table, padding)
    return dispatch.divide(dispatch.correlate(u.to(table.dtype), table, padding), total).to(u.dtype)


def dilation(
    u: Tensor, metric: Tensor, kernel_size: KernelSize = 5, alpha: float | Tensor = 0.65, t: float = 1.0
) -> Tensor:
    """Solve ∂u/∂t = ‖∇u‖^2α: the maximum of u(q) − k(q⁻¹p) over the taps that lie inside the image.

    Args:
        u: [B, C, O, H, W] on M₂, or [B, C, H, W] on ℝ².
        metric: a positive diagonal [C, d] or a positive definite matrix [C, d, d], with d = 3 on M₂ and 2 on ℝ².
        kernel_size: an odd number, or one for each of (orientations, height, width); on ℝ², (height, width).
        alpha: from ½ (max pooling) to 1 (a quadratic kernel). A scalar tensor above ½ receives a gradient.
        t: the evolution time.
    """
    return dispatch.evolve(u, dilation=tables.costs(u, metric, kernel_size, alpha, t))


def erosion(
    u: Tensor, metric: Tensor, kernel_size: KernelSize = 5, alpha: float | Tensor = 0.65, t: float = 1.0
) -> Tensor:
    """Solve ∂u/∂t = −‖∇u‖^2α: the minimum of u(q) + k(q⁻¹p). The arguments are those of `dilation`."""
    return dispatch.evolve(u, erosion=tables.costs(u, metric, kernel_size, alpha, t))
