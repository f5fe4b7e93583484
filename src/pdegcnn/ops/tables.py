"""From a term's parameters to the small table that a kernel applies, with autograd. Arguments are checked here."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pdegcnn.geometry import kernels, se2, sphere, stencils
from pdegcnn.geometry.constants import constant
from pdegcnn.geometry.spaces import SPACES, Space, Traits, traits
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native

KernelSize = int | Sequence[int]

_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_FAR = 2**24  # beyond any image, and exact in float32
_BY_AXES = {4: "r2", 5: "m2", 6: "m3"}
_angles, _directions = constant(se2.angles), constant(sphere.directions)


class Shift(NamedTuple):
    """out[o, y, x] = Σ weights[o, a, b, c] · u[o + step + a, y + dy + b, x + dx + c], for each channel.

    In a volume, step + a is added to z, and not to o.
    """

    steps: Tensor  # [C], or [C, O] in a volume; int32
    offsets: Tensor  # [C, O, 2] = (dy, dx), int32
    weights: Tensor  # [C, O, 2, 2, 2]


class Sorted(NamedTuple):
    """Costs, with their taps in the order that the CUDA kernels try them."""

    costs: Tensor
    taps: Tensor


def shift(u: Tensor, velocity: Tensor, t: float, space: Space | None = None) -> Shift:
    orientations, domain = _domain(u, space)
    _check_time(t)
    velocity = _parameter(u, velocity, "velocity", [(domain.velocities,)])
    if domain.axes == 3:
        heading = _directions(orientations, like=velocity) if domain.oriented else 1
        return _interpolation((-t * velocity[:, None] * heading).flip(-1))
    velocity = velocity if domain.oriented else torch.nn.functional.pad(velocity, (0, 1))
    if backend_for(u) == "cuda":
        return Shift(*native.shift_table(velocity, orientations, t))
    return follow(velocity, orientations, t)


def follow(velocity: Tensor, orientations: int, t: float) -> Shift:
    """Interpolation at p·exp(−t·velocity)."""
    c = -t * velocity
    dx, dy, theta = se2.exp(c[:, None], _angles(orientations, like=c))
    tables = _interpolation(torch.stack(((theta * (orientations / (2 * math.pi))).expand_as(dx), dy, dx), -1))
    return Shift(tables.steps[:, 0], tables.offsets, tables.weights)


def _interpolation(position: Tensor) -> Shift:
    corner = position.detach().floor()
    fraction = position - corner
    a, b, c = torch.stack((1 - fraction, fraction), -1).unbind(-2)
    weights = a[..., :, None, None] * b[..., None, :, None] * c[..., None, None, :]
    corner = corner.nan_to_num().clamp(-_FAR, _FAR).int()
    return Shift(corner[..., 0], corner[..., 1:], weights)


def costs(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize,
    alpha: float | Tensor,
    t: float,
    space: Space | None = None,
    max_angle: float = sphere.USUAL_ANGLE,
) -> Tensor:
    """The morphological kernel at each tap: [C, O, *stencil]."""
    domain, metric, orientations, size = _layout(u, metric, kernel_size, alpha, t, space, max_angle)
    table = stencils.tabulate(lambda distance2: kernels.morphological(distance2, alpha, t), metric, orientations, size)
    if domain.axes == 2:
        return table
    return table.masked_fill(stencils.shares_in_depth(orientations, size[0], max_angle, like=table) == 0, math.inf)


def sort(costs: Tensor) -> Tensor | Sorted:
    """Sort ahead where that saves a launch each time the costs are used."""
    return Sorted(costs, native.sort_taps(costs.detach())) if backend_for(costs) == "cuda" else costs


def heat(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize,
    alpha: float | Tensor,
    t: float,
    space: Space | None = None,
    max_angle: float = sphere.USUAL_ANGLE,
) -> Tensor:
    """The diffusion kernel at each tap, not normalised: [O, C, 1, *stencil]."""
    domain, metric, orientations, size = _layout(u, metric, kernel_size, alpha, t, space, max_angle)
    table = stencils.tabulate(
        lambda distance2: kernels.heat(distance2, alpha, t, domain.dimension), metric, orientations, size
    )
    if domain.axes == 2:
        shares = stencils.shares(orientations, size[0], like=table)
    else:
        shares = stencils.shares_in_depth(orientations, size[0], max_angle, like=table)
    return (table * shares).transpose(0, 1).unsqueeze(2)


def stencil_size(kernel_size: KernelSize, dimension: int) -> stencils.Size:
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


def _layout(
    u: Tensor,
    metric: Tensor,
    kernel_size: KernelSize,
    alpha: float | Tensor,
    t: float,
    space: Space | None,
    max_angle: float,
) -> tuple[Traits, Tensor, int, stencils.Size]:
    orientations, domain = _domain(u, space)
    check_alpha(alpha)
    _check_time(t)
    d = domain.metrics
    metric = _parameter(u, metric, "metric", [(d,)] if domain == SPACES["m3"] else [(d,), (d, d)])
    size = stencil_size(kernel_size, d)
    if domain.axes == 2:
        return domain, metric, orientations, stencils.fit(size, orientations)
    return domain, metric, orientations, (sphere.layers_within(orientations, max_angle), *size)


def _domain(u: Tensor, space: Space | None) -> tuple[int, Traits]:
    """The number of orientations, and the space."""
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


def _parameter(u: Tensor, parameter: Tensor, name: str, shapes: list[tuple[int, ...]]) -> Tensor:
    """The parameter in the precision of u's tables, which is float32 for half-precision features."""
    _check_floating(parameter, name)
    allowed = [[u.shape[1], *shape] for shape in shapes]
    if not any(list(parameter.shape) == shape for shape in allowed):
        expected = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must be {expected} for u of shape {list(u.shape)}, not {list(parameter.shape)}")
    if parameter.device != u.device:
        raise ValueError(f"{name} is on {parameter.device}, but u is on {u.device}")
    return parameter.to(torch.promote_types(u.dtype, torch.float32))
