"""Computes, with autograd, the small table that a kernel applies from a term's parameters, and checks those."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pdegcnn.errors import suggest
from pdegcnn.geometry import distances, kernels, sphere, stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.geometry.spaces import SPACES, Space, Traits, traits
from pdegcnn.geometry.stencils import Stencil
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native
from pdegcnn.ops.shifts import Shift, interpolation, m2_shift

KernelSize = int | Sequence[int]
Formula = Callable[..., Tensor]  # of the taps' coordinates, and of parameters that have the channels first
Distance = str | Formula

_DISTANCES = {"logarithmic": None, "half_angle": distances.half_angle, "combined": distances.combined}
_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_BY_AXES = {4: "r2", 5: "m2", 6: "m3"}
_directions = constant(sphere.directions)


class Sorted(NamedTuple):
    """Costs, with their taps in the order that the CUDA kernels try them."""

    costs: Tensor
    taps: Tensor


def shift(u: Tensor, velocity: Tensor, t: float, space: Space | None = None) -> Shift:
    """Returns the table of convection by `velocity` for the time t, for features like u."""
    orientations, domain = domain_of(u, space)
    _check_time(t)
    velocity = _parameter(u, velocity, "velocity", [(domain.velocities,)])
    if domain.axes == 3:
        heading = _directions(orientations, like=velocity) if domain.oriented else 1
        return interpolation((-t * velocity[:, None] * heading).flip(-1))
    velocity = velocity if domain.oriented else torch.nn.functional.pad(velocity, (0, 1))
    if backend_for(u) in ("cpu", "cuda"):
        return Shift(*native.shift_table(velocity, orientations, t))
    return m2_shift(velocity, orientations, t)


def costs(
    u: Tensor,
    metric: Tensor | Mapping[str, Tensor],
    kernel_size: KernelSize,
    alpha: float | Tensor,
    t: float,
    space: Space | None = None,
    max_angle: float = sphere.DEFAULT_MAX_ANGLE,
    distance: Distance = "logarithmic",
) -> Tensor:
    """Returns the morphological kernel at each tap: [C, O, *size]."""
    stencil = stencil_of(u, kernel_size, space, max_angle)
    return as_costs(_radial(kernels.morphological, u, stencil, metric, alpha, t, distance), stencil)


def heat(
    u: Tensor,
    metric: Tensor | Mapping[str, Tensor],
    kernel_size: KernelSize,
    alpha: float | Tensor,
    t: float,
    space: Space | None = None,
    max_angle: float = sphere.DEFAULT_MAX_ANGLE,
    distance: Distance = "logarithmic",
) -> Tensor:
    """Returns the diffusion kernel at each tap, not normalised: [C, O, *size]."""
    stencil = stencil_of(u, kernel_size, space, max_angle)
    kernel = partial(kernels.heat, dimension=stencil.domain.dimension)
    return as_weights(_radial(kernel, u, stencil, metric, alpha, t, distance), stencil)


def _radial(
    kernel: Callable[..., Tensor],
    u: Tensor,
    stencil: Stencil,
    metric: Tensor | Mapping[str, Tensor],
    alpha: float | Tensor,
    t: float,
    distance: Distance,
) -> Tensor:
    """Evaluates kernel(ρ², alpha, t) at each tap. A custom distance may take named parameters in place of a metric."""
    check_alpha(alpha)
    _check_time(t)
    formula, d = find_distance(distance, stencil.domain), stencil.domain.metrics
    if callable(distance) and isinstance(metric, Mapping):
        return kernel(evaluate(distance, u, stencil, (), metric), alpha, t)
    metric = _parameter(u, metric, "metric", [(d,)] if stencil.domain == SPACES["m3"] else [(d,), (d, d)])
    if formula is None:
        return stencils.tabulate(lambda rho2: kernel(rho2, alpha, t), metric, stencil.orientations, stencil.size)
    return kernel(evaluate(formula, u, stencil, (metric,), {}), alpha, t)


def evaluate(
    formula: Formula, u: Tensor, stencil: Stencil, arguments: Sequence[object], parameters: Mapping[str, Tensor]
) -> Tensor:
    """Evaluates formula(c, *arguments, **parameters) in the precision of u's tables: [C, O, *size]."""
    c = stencil.coordinates(u.new_empty(0, dtype=precision(u)))
    parameters = {name: _parameter(u, value, name, [value.shape[1:]]) for name, value in parameters.items()}
    with without_autocast(u):
        values = formula(c, *arguments, **parameters)
    if not isinstance(values, Tensor) or values.shape != (u.shape[1], *stencil.shape):
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{name_of(formula)} must return {[u.shape[1], *stencil.shape]}, a value for each channel and tap, "
            f"from coordinates of shape {list(c.shape)}, not {found}"
        )
    return values.to(c.dtype).reshape(-1, stencil.orientations, *stencil.size)


def check_table(u: Tensor, table: Tensor, name: str, space: Space | None, max_angle: float) -> tuple[Tensor, Stencil]:
    """Checks a user's own table, and returns it as [C, O, *size] with the stencil that its shape implies."""
    domain = domain_of(u, space)[1]
    _check_floating(table, name)
    extents = table.shape[-domain.metrics :]
    dimensions = u.dim() if domain.oriented else u.dim() - 1
    if table.dim() != dimensions or not all(extent % 2 for extent in extents):
        leading = ["C", "O", "layers"] if domain.oriented else ["C"]
        axes = ", ".join(leading + ["depth", "height", "width"][-domain.axes :])
        raise ValueError(f"{name} must be [{axes}] on {domain.symbol} with an odd stencil, not {list(table.shape)}")
    stencil = stencil_of(u, extents, space, max_angle)
    return _parameter(u, table, name, [stencil.shape]).reshape(-1, stencil.orientations, *stencil.size), stencil


def as_costs(table: Tensor, stencil: Stencil) -> Tensor:
    """Gives the cost +∞ to the taps of a volume's stencil that lie beyond its angle."""
    return table if stencil.domain.axes == 2 else table.masked_fill(stencil.quadrature_weights(table) == 0, math.inf)


def as_weights(table: Tensor, stencil: Stencil) -> Tensor:
    """Multiplies each tap by its quadrature weight."""
    return table * stencil.quadrature_weights(table)


def sort(costs: Tensor) -> Tensor | Sorted:
    """Sorts the taps by cost on CUDA, which saves a launch each time that the costs are used."""
    return Sorted(costs, native.sort_taps(costs.detach())) if backend_for(costs) == "cuda" else costs


def stencil_of(u: Tensor, kernel_size: KernelSize, space: Space | None, max_angle: float) -> Stencil:
    """Returns the stencil of that size on the space of u."""
    orientations, domain = domain_of(u, space)
    size = stencil_size(kernel_size, domain.metrics)
    if domain.axes == 2:
        return Stencil(domain, orientations, stencils.fit(size, orientations), max_angle)
    return Stencil(domain, orientations, (sphere.layers_within(orientations, max_angle), *size), max_angle)


def find_distance(distance: Distance, domain: Traits) -> Formula | None:
    """Returns a distance's formula, or None for the logarithmic one, which `stencils.tabulate` computes faster."""
    if callable(distance):
        return distance
    if not isinstance(distance, str) or distance not in _DISTANCES:
        raise ValueError(f"There is no distance {distance!r}. {suggest(str(distance), _DISTANCES)}")
    if distance != "logarithmic" and domain != SPACES["m2"]:
        raise ValueError(f"the distance '{distance}' is defined on M₂ only, not on {domain.symbol}")
    return _DISTANCES[distance]


def name_of(formula: Formula) -> str:
    formula = getattr(formula, "func", formula)  # through a functools.partial
    return getattr(formula, "__name__", type(formula).__name__)


def stencil_size(kernel_size: KernelSize, dimension: int) -> stencils.Size:
    """Checks a kernel size with `dimension` axes, and returns it as three extents, of which the first is 1 in 2D."""
    sizes = tuple(kernel_size) if isinstance(kernel_size, Sequence) else (kernel_size,) * dimension
    if len(sizes) != dimension or not all(isinstance(size, int) and size > 0 and size % 2 for size in sizes):
        raise ValueError(f"kernel_size must be a positive odd integer or {dimension} of them, not {kernel_size!r}")
    return sizes[0] if dimension == 3 else 1, sizes[-2], sizes[-1]


def check_alpha(alpha: float | Tensor) -> None:
    if isinstance(alpha, Tensor):  # its value is not read, which would make a GPU wait
        if alpha.dim() != 0:
            raise ValueError(f"alpha must be a scalar, not of shape {list(alpha.shape)}")
    elif not 0.5 <= alpha <= 1:
        raise ValueError(f"alpha must be from 0.5 to 1, not {alpha}")


def _check_time(t: float) -> None:
    if not 0 < t < math.inf:
        raise ValueError(f"t must be positive and finite, not {t}")


def domain_of(u: Tensor, space: Space | None) -> tuple[int, Traits]:
    """Checks the features u, and returns their number of orientations and their space."""
    _check_floating(u, "u")
    if u.dim() not in _BY_AXES or 0 in u.shape[1:]:
        raise ValueError(
            "u must be [B, C, O, H, W], [B, C, H, W] or [B, C, O, D, H, W] with no empty axis but B, "
            f"not {list(u.shape)}"
        )
    domain = traits(space or _BY_AXES[u.dim()])
    if u.dim() != 2 + len(domain.layout):
        raise ValueError(f"u must be [B, C, {', '.join(domain.layout)}] on {domain.symbol}, not {list(u.shape)}")
    if domain == SPACES["m3"]:
        _directions(u.shape[2], like=u)  # which refuses a number that the cube does not have
    return u.shape[2] if domain.oriented else 1, domain


def _check_floating(tensor: Tensor, name: str) -> None:
    if not isinstance(tensor, Tensor) or tensor.dtype not in _DTYPES:
        found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise TypeError(f"{name} must be a tensor of float32, float64, float16 or bfloat16, not {found}")


def _parameter(u: Tensor, parameter: Any, name: str, shapes: list[tuple[int, ...]]) -> Tensor:
    """Checks that a parameter is [C, *shape] for one of `shapes`, and converts it to the precision of u's tables."""
    _check_floating(parameter, name)
    allowed = [[u.shape[1], *shape] for shape in shapes]
    if not any(list(parameter.shape) == shape for shape in allowed):
        expected = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must be {expected} for u of shape {list(u.shape)}, not {list(parameter.shape)}")
    if parameter.device != u.device:
        raise ValueError(f"{name} is on {parameter.device}, but u is on {u.device}")
    return parameter.to(precision(u))


def precision(u: Tensor) -> torch.dtype:
    """Returns the dtype of u's tables, which is float32 for half-precision features."""
    return torch.promote_types(u.dtype, torch.float32)


def is_autocasting(u: Tensor) -> bool:
    return not u.is_meta and torch.is_autocast_enabled(u.device.type)


def without_autocast(u: Tensor) -> AbstractContextManager:
    """Returns a context in which autocast is off for the device of u."""
    return torch.autocast(u.device.type, enabled=False) if is_autocasting(u) else nullcontext()
