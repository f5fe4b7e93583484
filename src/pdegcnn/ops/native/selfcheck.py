"""Compares GPU kernels with the reference, on inputs that take every path through them."""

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
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-10}  # of the largest value, for the cases that are not exact


class Case(NamedTuple):
    name: str
    operator: Callable[..., Tensor]
    twin: Callable[..., Tensor]
    inputs: list[Tensor]  # the features, then the tables
    exact: bool = True
    halves: bool = True  # whether the first input may have 16 bits
    gradients: bool = True


def verify(device: torch.device) -> list[str]:
    """Return the names of the cases, or raise a RunError that names the first with a wrong value or gradient."""
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            cases = list(_cases())
            for case in cases:
                expected = _run(case, case.twin, [tensor.double() for tensor in case.inputs])
                for dtype, deterministic, blocks in _MODES if case.halves else _MODES[:4]:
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
        """Sums and products of these are exact, so ties fall alike in every precision."""
        return torch.randint(8 * low, 8 * high, shape, generator=generator) / 8

    def evolution(name: str, shape: tuple[int, ...], stencil: tuple[int, ...]) -> Case:
        planes = shape[1:3]
        moves = eighths(-3, 3, shape[1]).int(), eighths(-2, 2, *planes, 2).int()
        return Case(
            f"convection, dilation and erosion {name}",
            lambda u, *rest: native.evolve(u, *(move.to(u.device) for move in moves), *rest, True)[0],
            lambda u, weights, *costs: reference.evolve(u, shifts.Shift(*moves, weights), *costs),
            [eighths(-2, 2, *shape), eighths(0, 1, *planes, 2, 2, 2), *eighths(0, 6, 2, *planes, *stencil)],
        )

    tiled = (1, 2, 4, 11, 37)  # more than one tile each way, and partial ones
    yield evolution("in one launch", tiled, (3, 5, 5))
    yield evolution("on groups of orientations", (1, 1, 13, 1, 3), (3, 17, 9))
    yield evolution("without tiles", (1, 1, 2, 2, 33), (1, 1, 515))
    yield Case(
        "erosion with sorted taps",
        lambda u, costs: native.evolve_sorted(u, *[None] * 4, costs, True, None, native.sort_taps(costs.detach()))[0],
        lambda u, costs: reference.evolve(u, None, None, costs),
        [eighths(-2, 2, 2, 2, 2, 3, 5), eighths(0, 3, 2, 2, 3, 3, 3)],
    )
    yield Case(
        "diffusion",
        lambda u, table: native.correlate(u, table, 2, 2),
        lambda u, table: reference.correlate(u, table, (2, 2)),
        [eighths(-2, 2, *tiled), eighths(-1, 1, 4, 2, 1, 3, 5, 5)],
    )
    sources = torch.tensor(sphere.neighbours(6, 5), dtype=torch.int32)
    moves = eighths(-2, 1, 1, 6).int(), eighths(-1, 1, 1, 6, 2).int()
    yield Case(
        "convection, dilation and erosion in a volume",
        lambda u, *rest: native.evolve(u, *(x.to(u.device) for x in moves), *rest, True, sources.to(u.device))[0],
        lambda u, weights, dilation, erosion: reference.evolve(
            u, shifts.Shift(*moves, weights), dilation, erosion, sources
        ),
        [eighths(-2, 2, 2, 1, 6, 3, 2, 4), eighths(0, 1, 1, 6, 2, 2, 2), *eighths(0, 3, 2, 1, 6, 5, 3, 1, 3)],
    )
    yield Case(
        "diffusion in a volume",
        lambda u, table: native.correlate(u, table, 0, 1, 1, sources.to(u.device)),
        lambda u, table: reference.correlate(u, table, (1, 0, 1), sources),
        [eighths(-2, 2, 1, 1, 6, 2, 2, 4), eighths(-1, 1, 6, 1, 1, 5, 3, 1, 3)],
    )
    yield Case(
        "convection's table",
        lambda velocity: _flat(*native.shift_table(velocity, 3, 0.7)),
        lambda velocity: _flat(*shifts.follow(velocity, 3, 0.7)),
        [torch.randn(800, 3, generator=generator)],
        exact=False,
        halves=False,
    )
    u = eighths(1, 5, 2, 17, 1, 9, 31)  # more channels and points than a block takes at once
    for name, weight in (("channel mix", [eighths(-1, 1, 18, 17)]), ("batch normalisation", [])):
        inputs = [u, *eighths(-2, 2, 2, 17 + len(weight)), *weight]
        yield Case(name, _normalize, partial(_mix, normalize=True), inputs, exact=False)
        yield Case(f"{name} in inference", _affine, partial(_mix, normalize=False), inputs, gradients=False)


def _flat(turns: Tensor, offsets: Tensor, weights: Tensor) -> Tensor:
    return torch.cat([table.flatten().to(weights.dtype) for table in (turns, offsets, weights)])


def _normalize(u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None) -> Tensor:
    out, moments, _ = native.normalize(u, weight, gain, bias, 1e-5)
    return torch.cat((out.flatten(), moments.flatten().to(out.dtype)))


def _affine(u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None) -> Tensor:
    return native.channel_affine(u, weight, gain, bias)


def _mix(u: Tensor, gain: Tensor, bias: Tensor, weight: Tensor | None = None, *, normalize: bool) -> Tensor:
    mixed = u if weight is None else torch.einsum("mk,bk...->bm...", weight, u)
    if not normalize:
        return mixed * gain.view(-1, 1, 1, 1) + bias.view(-1, 1, 1, 1)
    out = torch.nn.functional.batch_norm(mixed, None, None, gain, bias, training=True, eps=1e-5)
    variance, mean = torch.var_mean(mixed.detach(), (0, 2, 3, 4))
    return torch.cat((out.flatten(), mean, variance))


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
        if not torch.allclose(got.double(), wanted, rtol=torch.finfo(got.dtype).eps, atol=slack):
            raise RunError(
                f"the kernel for {name} disagrees with the reference. Please report this, with `pdegcnn doctor`."
            )
