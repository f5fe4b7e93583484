"""The terms of the PDE as trainable modules, and operator splitting to solve their sum.

∂u/∂t = −c·u − (−Δ)^α u + ‖∇u‖^2α − ‖∇u‖^2α, with a velocity c and three metrics of its own for each channel.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pdegcnn import ops
from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.tables import KernelSize

Space = Literal["m2", "r2"]

# A trainable α stays clear of ½, where the kernel has no gradient, and of 1, where the stable density has none.
_ALPHA_RANGE = (0.51, 0.999)
_INITIAL_METRIC = (0.28, 3.5)
_LEAST_EIGENVALUE = 1e-4


def _dimension(space: Space) -> int:
    if space not in ("m2", "r2"):
        raise ValueError(f"space must be 'm2' or 'r2', not {space!r}")
    return 3 if space == "m2" else 2


class Convection(nn.Module):
    """Moves each channel along a velocity of its own, which starts at 0. See `pdegcnn.ops.convection`."""

    def __init__(self, channels: int, space: Space = "m2") -> None:
        super().__init__()
        self.velocity = nn.Parameter(torch.zeros(channels, _dimension(space)))

    def _table(self, u: Tensor, t: float) -> tables.Shift:
        return tables.shift(u, self.velocity, t)

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.convection(u, self.velocity, t)


class MetricTerm(nn.Module):
    """A term with a metric for each channel: diagonal, or with `full_metric` any positive definite matrix.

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
    ) -> None:
        super().__init__()
        self._dimension = dimension = _dimension(space)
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
        d = self._dimension
        if self.weight.shape[1] == d:
            return self.weight.abs()
        factor = torch.diag_embed(self.weight[:, :d])
        rows, columns = torch.tril_indices(d, d, -1, device=factor.device)
        factor[:, rows, columns] = self.weight[:, d:]
        return (factor[:, :, None] * factor[:, None]).sum(-1) + _LEAST_EIGENVALUE * torch.eye(d, device=factor.device)

    @property
    def alpha(self) -> float | Tensor:
        if self.alpha_shift is None:
            return self._alpha
        low, high = _ALPHA_RANGE
        start = min(max((self._alpha - low) / (high - low), 0.02), 0.98)
        return low + (high - low) * torch.sigmoid(self.alpha_shift + math.log(start / (1 - start)))

    def _table(self, u: Tensor, t: float) -> Tensor:
        return tables.costs(u, self.metric, self.kernel_size, self.alpha, t)


class Diffusion(MetricTerm):
    """Smooths each channel; α is 1 unless given. See `pdegcnn.ops.diffusion`."""

    _DEFAULT_ALPHA = 1.0

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return ops.diffusion(u, self.metric, self.kernel_size, self.alpha, t)


class Dilation(MetricTerm):
    """Soft max pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.dilation`."""

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return dispatch.evolve(u, dilation=self._table(u, t))


class Erosion(MetricTerm):
    """Soft min pooling of each channel; α is 0.65 unless given. See `pdegcnn.ops.erosion`."""

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        return dispatch.evolve(u, erosion=self._table(u, t))


# The stages of dispatch.evolve, in its order.
_STAGES: dict[type, str] = {Convection: "shift", Dilation: "dilation", Erosion: "erosion"}


class Splitting(nn.Module):
    """Evolves u up to `time` under the sum of `terms`, by applying each in turn for time / iterations.

    A term is any module with `forward(u, t)`. Neighbouring convection, dilation and erosion run as one kernel, so
    forward hooks on those terms are not called.
    """

    def __init__(self, *terms: nn.Module, time: float = 1.0, iterations: int = 1) -> None:
        super().__init__()
        if not 0 < time < math.inf:
            raise ValueError(f"time must be positive and finite, not {time}")
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a positive integer, not {iterations!r}")
        self.terms = nn.ModuleList(terms)
        self.time, self.iterations = time, iterations

    def forward(self, u: Tensor) -> Tensor:
        t = self.time / self.iterations
        passes: list[Any] = []  # each a term, or the tables of several
        previous: Any = None
        for term in self.terms:
            stage = _STAGES.get(type(term))
            if stage is None:
                passes.append(term)
            elif _fuse(previous, term):
                passes[-1][stage] = term._table(u, t)  # type: ignore[operator]
            else:
                passes.append({stage: term._table(u, t)})  # type: ignore[operator]
            previous = term
        for _ in range(self.iterations):
            for step in passes:
                u = dispatch.evolve(u, **step) if isinstance(step, dict) else step(u, t)
        return u


def _fuse(first: nn.Module | None, second: nn.Module) -> bool:
    if type(first) is Convection:
        return type(second) is not Convection
    return type(first) is Dilation and type(second) is Erosion and first.kernel_size == second.kernel_size
