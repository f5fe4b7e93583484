"""The terms of the PDE as trainable modules.

∂u/∂t = −c·u − (−Δ)^α u + ‖∇u‖^2α − ‖∇u‖^2α, with a velocity c and three metrics of its own for each channel.
"""

import math
from collections.abc import Hashable, Mapping

import torch
from torch import Tensor, nn

from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.geometry.sphere import DEFAULT_MAX_ANGLE
from pdegcnn.nn.term import StencilTerm, Table, TabledTerm
from pdegcnn.ops import tables
from pdegcnn.ops.tables import Distance, KernelSize

# A trainable α stays clear of ½, where the kernel has no gradient, and of 1, where the stable density has none.
_ALPHA_RANGE = (0.51, 0.999)
_INITIAL_METRIC = (0.28, 3.5)
_LEAST_EIGENVALUE = 1e-4


class Convection(TabledTerm):
    """Moves each channel along a velocity of its own, which starts at 0. See `pdegcnn.ops.convection`."""

    stage = "shift"

    def __init__(self, channels: int, space: Space = "m2") -> None:
        super().__init__(space)
        self.velocity = nn.Parameter(torch.zeros(channels, traits(space).velocities))

    def reach(self, t: float) -> float:
        speeds = self.velocity[:, :2] if self.space == "m2" else self.velocity
        return float(t * speeds.detach().norm(dim=1).max()) // 1 + 1

    def tensors(self) -> dict[str, Tensor]:
        return {"velocity": self.velocity}

    def table(self, u: Tensor, t: float, tensors: Mapping[str, Tensor]) -> Table:
        return tables.shift(u, tensors["velocity"], t, self.space)


class MetricTerm(StencilTerm):
    """A term with a metric for each channel: diagonal, or with `full_metric` any positive definite matrix.

    A diagonal one is abs(weight), or relu(weight) with `clamp_metric`, as the paper's authors have it.
    With `train_alpha`, the term's α starts near `alpha` and is learned within [0.51, 0.999].
    `distance` is as in `pdegcnn.ops.dilation`. With `parameters`, which are as in `MaxPlus`, it is a function
    (c, **parameters) → ρ², and the term has no metric.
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
        max_angle: float = DEFAULT_MAX_ANGLE,
        clamp_metric: bool = False,
        distance: Distance = "logarithmic",
        parameters: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__(space, kernel_size, max_angle, tables.find_distance(distance, traits(space)))
        if parameters is not None and (not callable(distance) or full_metric or clamp_metric):
            raise ValueError("parameters are for a distance of your own, and take the place of the metric")
        if full_metric and space == "m3":
            raise ValueError("full_metric cannot be set on M₃, where only a diagonal metric is invariant")
        if full_metric and clamp_metric:
            raise ValueError("clamp_metric is for a diagonal metric, and cannot be set with full_metric")
        self.clamp_metric = clamp_metric
        self._dimension = dimension = traits(space).metrics
        self._alpha = self._DEFAULT_ALPHA if alpha is None else alpha
        tables.check_alpha(self._alpha)
        if parameters is None:
            weight = torch.empty(channels, dimension).uniform_(*_INITIAL_METRIC)
            if full_metric:  # the diagonal of a Cholesky factor, then the entries below it
                weight = torch.cat((weight.sqrt(), torch.zeros(channels, math.comb(dimension, 2))), 1)
            self.weight = nn.Parameter(weight)
        else:
            self._learn(parameters, channels)
        # Counted from the initial α, so that weight decay pulls toward that.
        self.alpha_shift = nn.Parameter(torch.zeros(())) if train_alpha else None

    @property
    def metric(self) -> Tensor:
        """The metric of each channel: its diagonal [C, d], or a full matrix [C, d, d]."""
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

    def tensors(self) -> dict[str, Tensor]:
        if self._learned:
            return super().tensors()
        # The weights of many terms become metrics in one go, unless a subclass has a metric of its own.
        return {"weight": self.weight} if type(self).metric is MetricTerm.metric else {"metric": self.metric}

    def settings(self) -> Hashable:
        return super().settings(), self.alpha, self.clamp_metric, self._learned

    def table(self, u: Tensor, t: float, tensors: Mapping[str, Tensor]) -> Table:
        metric: Tensor | Mapping[str, Tensor] = tensors
        if not self._learned:
            metric = tensors["metric"] if "metric" in tensors else self._metric_of(tensors["weight"])
        distance = "logarithmic" if self.formula is None else self.formula
        arguments = u, metric, self.kernel_size, self.alpha, t, self.space, self.max_angle, distance
        return tables.heat(*arguments) if self.stage == "mean" else tables.sort(tables.costs(*arguments))


class Diffusion(MetricTerm):
    """Smooths each channel; α is 1 unless given. See `pdegcnn.ops.diffusion`."""

    stage = "mean"
    _DEFAULT_ALPHA = 1.0


class Dilation(MetricTerm):
    """Soft max pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.dilation`."""

    stage = "dilation"


class Erosion(MetricTerm):
    """Soft min pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.erosion`."""

    stage = "erosion"
