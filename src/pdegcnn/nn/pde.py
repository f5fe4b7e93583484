"""The terms of the PDE as trainable modules.

∂u/∂t = −c·u − (−Δ)^α u + ‖∇u‖^2α − ‖∇u‖^2α, with a velocity c and three metrics of its own for each channel.
"""

import math

import torch
from torch import Tensor, nn

from pdegcnn import ops
from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.geometry.sphere import USUAL_ANGLE
from pdegcnn.ops import tables
from pdegcnn.ops.tables import KernelSize

# A trainable α stays clear of ½, where the kernel has no gradient, and of 1, where the stable density has none.
_ALPHA_RANGE = (0.51, 0.999)
_INITIAL_METRIC = (0.28, 3.5)
_LEAST_EIGENVALUE = 1e-4


class Convection(nn.Module):
    """Moves each channel along a velocity of its own, which starts at 0. See `pdegcnn.ops.convection`."""

    def __init__(self, channels: int, space: Space = "m2") -> None:
        super().__init__()
        self.space = space
        self.velocity = nn.Parameter(torch.zeros(channels, traits(space).velocities))

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.convection(u, self.velocity, t, space=self.space)


class MetricTerm(nn.Module):
    """A term with a metric for each channel: diagonal, or with `full_metric` any positive definite matrix.

    A diagonal one is abs(weight), or relu(weight) with `clamp_metric`, as the paper's authors have it.
    With `train_alpha`, the term's α starts near `alpha` and is learned within [0.51, 0.999].
    """

    _DEFAULT_ALPHA = 0.65

    def __init__(
        self,
        channels: int,
        space: Space = "m2",
        *,
        kernel_size: KernelSize = 5,
        alpha: float | None = None,
        full_metric: bool = False,
        train_alpha: bool = False,
        max_angle: float = USUAL_ANGLE,
        clamp_metric: bool = False,
    ) -> None:
        super().__init__()
        if full_metric and space == "m3":
            raise ValueError("full_metric cannot be set on M₃, where only a diagonal metric is invariant")
        if full_metric and clamp_metric:
            raise ValueError("clamp_metric is for a diagonal metric, and cannot be set with full_metric")
        self.space, self.max_angle, self.clamp_metric = space, max_angle, clamp_metric
        self._dimension = dimension = traits(space).metrics
        self._alpha = self._DEFAULT_ALPHA if alpha is None else alpha
        tables.check_alpha(self._alpha)
        self.kernel_size = tables.stencil_size(kernel_size, dimension)[-dimension:]
        weight = torch.empty(channels, dimension).uniform_(*_INITIAL_METRIC)
        if full_metric:  # the diagonal of a Cholesky factor, then the entries below it
            weight = torch.cat((weight.sqrt(), torch.zeros(channels, math.comb(dimension, 2))), 1)
        self.weight = nn.Parameter(weight)
        # Counted from the initial α, so that weight decay pulls toward that.
        self.alpha_shift = nn.Parameter(torch.zeros(())) if train_alpha else None

    @property
    def metric(self) -> Tensor:
        """[C, d], or [C, d, d] if it is full."""
        return self._metric_of(self.weight)

    def _metric_of(self, weight: Tensor) -> Tensor:
        d = self._dimension
        if weight.shape[1] == d:
            return weight.relu() if self.clamp_metric else weight.abs()
        factor = torch.diag_embed(weight[:, :d])
        rows, columns = torch.tril_indices(d, d, -1, device=factor.device)
        factor[:, rows, columns] = weight[:, d:]
        return (factor[:, :, None] * factor[:, None]).sum(-1) + _LEAST_EIGENVALUE * torch.eye(d, device=factor.device)

    @property
    def alpha(self) -> float | Tensor:
        if self.alpha_shift is None:
            return self._alpha
        low, high = _ALPHA_RANGE
        start = min(max((self._alpha - low) / (high - low), 0.02), 0.98)
        return low + (high - low) * torch.sigmoid(self.alpha_shift + math.log(start / (1 - start)))


class Diffusion(MetricTerm):
    """Smooths each channel; α is 1 unless given. See `pdegcnn.ops.diffusion`."""

    _DEFAULT_ALPHA = 1.0

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.diffusion(
            u, self.metric, self.kernel_size, self.alpha, t, space=self.space, max_angle=self.max_angle
        )


class Dilation(MetricTerm):
    """Soft max pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.dilation`."""

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.dilation(u, self.metric, self.kernel_size, self.alpha, t, space=self.space, max_angle=self.max_angle)


class Erosion(MetricTerm):
    """Soft min pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.erosion`."""

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.erosion(u, self.metric, self.kernel_size, self.alpha, t, space=self.space, max_angle=self.max_angle)
