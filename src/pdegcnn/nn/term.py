"""The base classes of a PDE's terms.

A term is any module of u and t. Most terms only compute a table, which is a small tensor with a value for each channel,
orientation and tap of a stencil, and leave it to the kernels to apply that.
"""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from types import FunctionType
from typing import Literal

from torch import Tensor, nn

from pdegcnn.geometry.spaces import Space, traits
from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.functional import correlate_channels
from pdegcnn.ops.shifts import Shift
from pdegcnn.ops.tables import Formula, KernelSize

Table = Tensor | Shift | tables.Sorted  # all with the channels first

# The stages of dispatch.evolve, in its order.
FUSED = ("shift", "dilation", "erosion")


class Term(nn.Module):
    """A part of a PDE, whose `forward(u, t)` evolves u for a time t. `optim.rates.pde` scales its learning rate."""

    def reach(self, t: float) -> float:
        """Returns the radius of the receptive field in pixels, by which tiles overlap, or NaN to have it measured."""
        return math.nan


class TabledTerm(Term):
    """A term that applies one table, in which a channel's part depends only on its own `tensors` and on `settings`.

    So `splitting.tabulate` can compute the tables of like terms as one, and `Splitting` can fuse them.
    """

    stage: Literal["shift", "dilation", "erosion", "sum", "mean"]  # how the table is applied

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space

    def tensors(self) -> dict[str, Tensor]:
        """Returns the tensors that the table is computed from, by name, each with the channels first."""
        raise NotImplementedError

    def settings(self) -> Hashable:
        """Returns everything else that the table depends on. Terms with equal settings can be tabulated together."""
        return self.space

    def table(self, u: Tensor, t: float, tensors: Mapping[str, Tensor]) -> Table:
        """Computes the table for features like u, which has as many channels as the tensors."""
        raise NotImplementedError

    def forward(self, u: Tensor, t: float = 1.0, *, _table: Table | None = None) -> Tensor:
        table = self.table(u, t, self.tensors()) if _table is None else _table
        if self.stage in FUSED:
            return dispatch.evolve(u, **{self.stage: table})  # type: ignore[arg-type]
        return correlate_channels(u, table, normalize=self.stage == "mean")  # type: ignore[arg-type]


class StencilTerm(TabledTerm):
    """A term whose table has a value at each tap of a stencil, which may come from a user's formula."""

    def __init__(self, space: Space, kernel_size: KernelSize, max_angle: float, formula: Formula | None) -> None:
        super().__init__(space)
        axes = traits(space).metrics
        self.kernel_size = tables.stencil_size(kernel_size, axes)[-axes:]
        self.max_angle, self.formula = max_angle, formula
        self._learned: tuple[str, ...] = ()

    def _learn(self, parameters: Mapping[str, Tensor], channels: int | None = None) -> None:
        """Registers the formula's parameters under their own names."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError("parameters must name at least one tensor [C, ...], as in {'width': torch.ones(C)}")
        for name, value in parameters.items():
            if not isinstance(value, Tensor) or not value.is_floating_point() or value.dim() == 0:
                raise ValueError(f"the parameter '{name}' must be a tensor of floats [C, ...], not {value!r}")
            channels = channels or len(value)
            if len(value) != channels:
                raise ValueError(f"the parameter '{name}' must have {channels} channels first, not {list(value.shape)}")
            if hasattr(self, name) or hasattr(type(self), name):
                raise ValueError(f"a parameter cannot be called '{name}', which is an attribute of the module")
            # A copy, so that two terms that start alike do not share their memory.
            setattr(self, name, value if isinstance(value, nn.Parameter) else nn.Parameter(value.detach().clone()))
        self._learned = tuple(parameters)

    def reach(self, t: float) -> float:
        return max(self.kernel_size[-traits(self.space).axes :]) // 2

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._learned}

    def settings(self) -> Hashable:
        formula = _identity(self.formula) or self
        return self.space, self.kernel_size, self.max_angle, self.stage in FUSED, formula


def _identity(formula: Formula | None) -> Hashable:
    """Returns a key that is equal for formulas that compute the same, or None if that cannot be known.

    A closure, a method or a module may hold more state for each channel than it is passed.
    """
    if isinstance(formula, partial):
        bound = *formula.args, *formula.keywords.values()
        plain = _identity(formula.func) and all(isinstance(value, int | float | str) for value in bound)
        return (formula.func, bound, *formula.keywords) if plain else None
    is_plain_function = isinstance(formula, FunctionType) and not formula.__closure__
    return (formula,) if formula is None or is_plain_function else None
