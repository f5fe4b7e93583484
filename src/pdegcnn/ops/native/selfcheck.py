"""Compares freshly built GPU kernels with the reference, before any experiment relies on them."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from pdegcnn._files import write_text
from pdegcnn.errors import RunError, summarize
from pdegcnn.ops import reference
from pdegcnn.ops.native.library import native
from pdegcnn.ops.tables import Shift

_SHAPE = (2, 2, 4, 11, 37)  # more than one tile each way, and partial ones
_STENCIL = (3, 5, 5)
_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def verify_once(library: Path, device: torch.device) -> None:
    """Verify unless this build has passed on this model of GPU before."""
    gpu = torch.cuda.get_device_name(device)
    marker = library.with_name(f"verified-{hashlib.sha256(gpu.encode()).hexdigest()[:12]}")
    if not marker.exists():
        verify(device)
        with suppress(OSError):  # a cache that cannot be written only means checking again
            write_text(marker, gpu)


def verify(device: torch.device) -> None:
    """Raise a RunError that names the first operator whose values or gradients are wrong."""
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            for name, (operator, twin, inputs) in _cases(device).items():
                expected = _run(twin, [tensor.double() for tensor in inputs])
                for dtype, deterministic in zip(_DTYPES * 2, [False] * 4 + [True] * 4, strict=True):
                    torch.use_deterministic_algorithms(deterministic)
                    _compare(f"{name} in {dtype}", operator, inputs, expected, dtype, device)
    finally:
        torch.use_deterministic_algorithms(before[0], warn_only=before[1])


def _cases(device: torch.device) -> dict[str, tuple[Callable[..., Tensor], Callable[..., Tensor], list[Tensor]]]:
    generator = torch.Generator().manual_seed(0)

    def eighths(low: int, high: int, *shape: int) -> Tensor:
        """Sums and products of these are exact, so ties fall alike in every precision."""
        return torch.randint(8 * low, 8 * high, shape, generator=generator) / 8

    channels, orientations = _SHAPE[1:3]
    u, weights = eighths(-2, 2, *_SHAPE), eighths(0, 1, channels, orientations, 2, 2, 2)
    costs = [eighths(0, 6, channels, orientations, *_STENCIL) for _ in range(2)]
    moves = torch.tensor([-1, 2], dtype=torch.int32), eighths(-3, 3, channels, orientations, 2).int()
    there = [tensor.to(device) for tensor in moves]
    return {
        "convection, dilation and erosion": (
            lambda u, w, d, e: native.evolve(u, there[0], there[1], w, d, e, True)[0],
            lambda u, w, d, e: reference.evolve(u, Shift(*moves, w), d, e),
            [u, weights, *costs],
        ),
        "dilation": (
            lambda u, d: native.evolve(u, None, None, None, d, None, True)[0],
            reference.dilate,
            [u, costs[0]],
        ),
        "diffusion": (
            lambda u, table: native.correlate(u, table, 2, 2),
            lambda u, table: reference.correlate(u, table, (2, 2)),
            [u, eighths(-1, 1, orientations, channels, 1, *_STENCIL)],
        ),
    }


def _run(operator: Callable[..., Tensor], inputs: list[Tensor]) -> list[Tensor]:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    out = operator(*leaves)
    upstream = (torch.arange(out.numel()) % 7 - 3).view(out.shape).to(out)
    return [tensor.detach().cpu() for tensor in (out, *torch.autograd.grad(out, leaves, upstream))]


def _compare(
    name: str,
    operator: Callable[..., Tensor],
    inputs: list[Tensor],
    expected: list[Tensor],
    dtype: torch.dtype,
    device: torch.device,
) -> None:
    tables = torch.promote_types(dtype, torch.float32)
    try:
        found = _run(operator, [inputs[0].to(device, dtype), *(table.to(device, tables) for table in inputs[1:])])
    except RuntimeError as error:
        raise RunError(f"the kernel for {name} failed its self-check. {summarize(error)}") from None
    for got, wanted in zip(found, expected, strict=True):
        if not torch.allclose(got.double(), wanted, rtol=torch.finfo(got.dtype).eps, atol=0):
            raise RunError(
                f"the kernel for {name} disagrees with the reference. Please report this, with `pdegcnn doctor`."
            )
