"""Terms whose costs or weights are a formula of your own."""

from collections.abc import Mapping

from torch import Tensor

from pdegcnn.geometry.spaces import Space
from pdegcnn.geometry.sphere import DEFAULT_MAX_ANGLE
from pdegcnn.nn.term import FUSED, StencilTerm, Table
from pdegcnn.ops import tables
from pdegcnn.ops.tables import Formula, KernelSize


class FormulaTerm(StencilTerm):
    """The base of the terms whose table is formula(c, t, **parameters)."""

    formula: Formula

    def __init__(
        self,
        formula: Formula,
        parameters: Mapping[str, Tensor],
        space: Space = "m2",
        *,
        kernel_size: KernelSize = 5,
        max_angle: float = DEFAULT_MAX_ANGLE,
    ) -> None:
        if not callable(formula):
            raise ValueError(f"formula must be a function (c, t, **parameters), not {formula!r}")
        super().__init__(space, kernel_size, max_angle, formula)
        self._learn(parameters)

    def table(self, u: Tensor, t: float, tensors: Mapping[str, Tensor]) -> Table:
        stencil = tables.stencil_of(u, self.kernel_size, self.space, self.max_angle)
        values = tables.evaluate(self.formula, u, stencil, (t,), tensors)
        if self.stage in FUSED:
            return tables.sort(tables.as_costs(values, stencil))
        return tables.as_weights(values, stencil)


class MaxPlus(FormulaTerm):
    """Applies `pdegcnn.ops.max_plus` with the costs formula(c, t, **parameters), for `pdegcnn.ops.coordinates` c.

    `parameters` are the initial values of what is learned, by name, each with the channels first. The formula must
    treat every channel alike and on its own: a network calls it once, with the channels of all its layers.
    """

    stage = "dilation"


class MinPlus(FormulaTerm):
    """Applies `pdegcnn.ops.min_plus` with the costs formula(c, t, **parameters). The arguments are as in `MaxPlus`."""

    stage = "erosion"


class WeightedSum(FormulaTerm):
    """Applies `pdegcnn.ops.weighted_sum` with the weights formula(c, t, **parameters). See `MaxPlus`."""

    def __init__(
        self,
        formula: Formula,
        parameters: Mapping[str, Tensor],
        space: Space = "m2",
        *,
        normalize: bool = False,
        kernel_size: KernelSize = 5,
        max_angle: float = DEFAULT_MAX_ANGLE,
    ) -> None:
        super().__init__(formula, parameters, space, kernel_size=kernel_size, max_angle=max_angle)
        self.stage = "mean" if normalize else "sum"
