"""Compares GPU kernels with the reference, on inputs that take every code path."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pdegcnn.errors import RunError, summarize
from pdegcnn.geometry import sphere
from pdegcnn.ops import reference, shifts
from pdegcnn.ops.native.library import native

# Precision, determinism, and a limit on the grid. Three blocks must loop over their jobs and reuse their shared memory.
_MODES = (
    (torch.float32, False, 0),
    (torch.float32, True, 3),
    (torch.float64, False, 3),
    (torch.float64, True, 0),
    (torch.float16, False, 3),
    (torch.bfloat16, True, 0),
)
_TILED = (1, 2, 4, 11, 37)  # more than one tile each way, and partial ones
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-10}  # of the largest value, for the cases that are not exact


class Case(NamedTuple):
    """A native operator, its pure-torch twin, and the inputs on which they must agree."""

    name: str
    operator: Callable[..., Tensor]
    twin: Callable[..., Tensor]
    inputs: list[Tensor]  # the features, then the tables
    exact: bool = True
    half_precision: bool = True  # whether the first input may have 16 bits
    gradients: bool = True


def verify(device: torch.device) -> list[str]:
    """Returns the names of the cases, or raises a RunError that names the first with a wrong value or gradient."""
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            cases = list(_cases())
            for case in cases:
                expected = _run(case, case.twin, [tensor.double() for tensor in case.inputs])
                for dtype, deterministic, blocks in _MODES if case.half_precision else _MODES[:4]:
                    torch.use_deterministic_algorithms(deterministic)
                    native.limit_blocks(blocks)
                    _compare(case, expected, dtype, device)
    finally:
        native.limit_blocks(0)
        torch.use_deterministic_algorithms(before[0], warn_only=before[1])
    return [case.name for case in cases]


def _cases() -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)

    def eighths(low: int, high: int, *shape: int) -> Tensor:
        """Returns random multiples of ⅛, whose sums and products are exact, so that every precision ties alike."""
        return torch.randint(8 * low, 8 * high, shape, generator=generator) / 8

    yield from _evolutions(eighths)
    yield from _searches(eighths)
    yield from _diffusions(eighths)
    yield from _mixes(eighths)
    yield Case(
        "convection's table",
        lambda velocity: _flat(*native.shift_table(velocity, 3, 0.7)),
        lambda velocity: _flat(*shifts.m2_shift(velocity, 3, 0.7)),
        [torch.randn(300, 3, generator=generator)],
        exact=False,
        half_precision=False,
    )


def _sources(u: Tensor) -> Tensor | None:
    """Returns the `sources` of a volume, which here has 6 orientations and stencils of 5 layers."""
    return torch.tensor(sphere.neighbours(6, 5), dtype=torch.int32, device=u.device) if u.dim() == 6 else None


def _evolutions(eighths: Callable[..., Tensor]) -> Iterator[Case]:
    def evolution(name: str, shape: tuple[int, ...], stencil: tuple[int, ...]) -> Case:
        planes = shape[1:3]
        steps = eighths(-2, 1, *planes) if len(shape) == 6 else eighths(-3, 3, shape[1])
        moves = steps.int(), eighths(-2, 2, *planes, 2).int()
        return Case(
            f"convection, dilation and erosion {name}",
            lambda u, *rest: native.evolve(u, *(move.to(u.device) for move in moves), *rest, True, _sources(u))[0],
            lambda u, weights, first, second: reference.evolve(
                u, shifts.Shift(*moves, weights), first, second, _sources(u)
            ),
            [eighths(-2, 2, *shape), eighths(0, 1, *planes, 2, 2, 2), *eighths(-1, 5, 2, *planes, *stencil)],
        )

    yield evolution("in tiles", _TILED, (3, 5, 5))
    yield evolution("in small tiles", (1, 1, 13, 1, 3), (3, 17, 9))
    yield evolution("in the most shared memory", (1, 1, 15, 1, 2), (1, 17, 9))
    yield evolution("without tiles", (1, 1, 2, 2, 33), (1, 1, 515))
    yield evolution("in slabs of the batch", (16, 1, 1, 3, 3), (1, 1, 3))
    yield evolution("in a volume", (2, 1, 6, 3, 3, 4), (5, 3, 1, 3))

    still = torch.zeros(1, dtype=torch.int32), torch.zeros(1, 1, 2, dtype=torch.int32)

    def there_and_back(u: Tensor, weights: Tensor) -> Tensor:
        tables, none = (*(move.to(u.device) for move in still), weights, None, None), u.new_empty(0)
        return _flat(native.evolve(u, *tables, False)[0], native.evolve_backward(u, u, *tables, none, none, None, u)[0])

    def twin(u: Tensor, weights: Tensor) -> Tensor:
        out, back = torch.autograd.functional.vjp(partial(reference.convect, shift=shifts.Shift(*still, weights)), u, u)
        return _flat(out, back + u)

    inputs = [eighths(-2, 2, 1, 1, 1, 33, 33), eighths(0, 1, 1, 1, 2, 2, 2)]
    yield Case("convection beside a skip", there_and_back, twin, inputs, gradients=False)


def _searches(eighths: Callable[..., Tensor]) -> Iterator[Case]:
    def erosion(name: str, u: Tensor, costs: Tensor, gradients: bool = True) -> Case:
        def ours(u: Tensor, costs: Tensor) -> Tensor:
            taps = native.sort_taps(costs.detach())
            return native.evolve_sorted(u, *[None] * 4, costs, True, None, taps, _sources(u))[0]

        def twin(u: Tensor, costs: Tensor) -> Tensor:
            return reference.evolve(u, None, None, costs, _sources(u))

        return Case(f"erosion of {name}", ours, twin, [u, costs], gradients=gradients)

    def pits(*shape: int) -> Tensor:
        """Returns zeros with one low value in each channel, which a search that stops too early would miss."""
        u = torch.zeros(shape).flatten(2)
        return u.scatter(2, eighths(0, u.shape[2], *shape[:2], 1).long(), -3).view(shape)

    yield erosion("pits in an image", pits(4, 3, 4, 8, 32), eighths(0, 6, 3, 4, 3, 5, 5), gradients=False)
    yield erosion("pits in a volume", pits(2, 1, 6, 9, 9, 5), eighths(0, 6, 1, 6, 5, 3, 3, 3), gradients=False)
    u, costs = eighths(-2, 2, 1, 2, 2, 3, 5), eighths(0, 3, 2, 2, 1, 3, 3)
    u[0, 0, 0, 1, 1], u[0, 0, 1, 2, 4], costs[1, 0, 0, 0, 1] = torch.nan, -torch.inf, -torch.inf
    yield erosion("what is not finite", u, costs)


def _diffusions(eighths: Callable[..., Tensor]) -> Iterator[Case]:
    def diffusion(name: str, shape: tuple[int, ...], stencil: tuple[int, ...]) -> Case:
        padding = tuple(extent // 2 for extent in stencil[1:])
        return Case(
            f"diffusion {name}",
            lambda u, table: native.correlate(u, table, *padding[-2:], sum(padding[:-2]), _sources(u)),
            lambda u, table: reference.correlate(u, table, padding, _sources(u)),
            [eighths(-2, 2, *shape), eighths(-1, 1, shape[2], shape[1], 1, *stencil)],
        )

    yield diffusion("in tiles", _TILED, (3, 5, 5))
    yield diffusion("in slabs of the batch", (16, 1, 1, 1, 3), (1, 1, 3))
    yield diffusion("in a volume", (1, 1, 6, 2, 2, 4), (5, 3, 1, 3))


def _mixes(eighths: Callable[..., Tensor]) -> Iterator[Case]:
    # More channels and points than a block takes at once.
    for name, u, weight in (
        ("channel mix", eighths(1, 5, 2, 17, 1, 9, 31), [eighths(-1, 1, 18, 17)]),
        ("batch normalisation", eighths(1, 5, 1, 3, 1, 33, 33), []),
    ):
        channels = u.shape[1] + len(weight)
        inputs, skip = [u, *eighths(-2, 2, 2, channels), *weight], eighths(-2, 2, len(u), channels, *u.shape[2:])
        for title, ending in ((name, None), (f"{name} with a skip and a ReLU", skip)):
            yield Case(title, partial(_normalize, ending), partial(_mix, ending, True), inputs, exact=False)
        yield Case(f"{name} in inference", partial(_affine, skip), partial(_mix, skip, False), inputs, gradients=False)


def _flat(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten().to(parts[-1].dtype) for part in parts])


def _ending(skip: Tensor | None, u: Tensor) -> tuple[Tensor | None, bool]:
    """Returns the kernels' arguments `skip` and `relu`. In these cases a ReLU follows wherever there is a skip."""
    return (None, False) if skip is None else (skip.to(u), True)


def _normalize(skip: Tensor | None, u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None) -> Tensor:
    out, moments, _ = native.normalize(u, weight, gain, bias, 1e-5, *_ending(skip, u))
    return _flat(moments, out)


def _affine(skip: Tensor, u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None) -> Tensor:
    return native.channel_affine(u, weight, gain, bias, *_ending(skip, u))


def _mix(
    skip: Tensor | None, normalize: bool, u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None
) -> Tensor:
    mixed = u if weight is None else torch.einsum("mk,bk...->bm...", weight, u)
    if normalize:
        out = torch.nn.functional.batch_norm(mixed, None, None, gain, bias, training=True, eps=1e-5)
    else:
        out = mixed * gain.view(-1, 1, 1, 1) + bias.view(-1, 1, 1, 1)
    out = out if skip is None else (out + skip).relu()
    variance, mean = torch.var_mean(mixed.detach(), (0, 2, 3, 4))
    return _flat(mean, variance, out) if normalize else out


def _run(case: Case, operator: Callable[..., Tensor], inputs: list[Tensor]) -> list[Tensor]:
    leaves = [tensor.detach().requires_grad_(case.gradients) for tensor in inputs]
    out = operator(*leaves)
    upstream = (torch.arange(out.numel()) % 7 - 3).view(out.shape).to(out)
    gradients = torch.autograd.grad(out, leaves, upstream) if case.gradients else ()
    return [tensor.detach().cpu() for tensor in (out, *gradients)]


def _compare(case: Case, expected: list[Tensor], dtype: torch.dtype, device: torch.device) -> None:
    name, (first, *rest), wide = f"{case.name} in {dtype}", case.inputs, torch.promote_types(dtype, torch.float32)
    try:
        found = _run(case, case.operator, [first.to(device, dtype), *(table.to(device, wide) for table in rest)])
    except torch.OutOfMemoryError:  # which says nothing about the kernel
        raise
    except RuntimeError as error:
        raise RunError(f"the kernel for {name} failed its self-check. {summarize(error)}") from None
    for got, wanted in zip(found, expected, strict=True):
        slack = 0 if case.exact else _ROUNDING.get(got.dtype, 1e-4) * float(wanted.abs().max())
        if not torch.allclose(got.double(), wanted, rtol=torch.finfo(got.dtype).eps, atol=slack, equal_nan=True):
            raise RunError(
                f"the kernel for {name} disagrees with the reference. Please report this, with `pdegcnn doctor`."
            )
