"""Caching of tensors that depend only on sizes."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _convert(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (tensor.to(dtype) if tensor.is_floating_point() else tensor).to(device).contiguous()


def constant(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turns `function(*arguments)` into a cached `function(*arguments, like=tensor)`.

    The function computes in float64 on the CPU. Its result is converted to the dtype and device of `like`.
    """

    def make(arguments: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        # A tensor made in inference mode could not take part in training later.
        with torch.inference_mode(False), torch.device("cpu"):
            return _convert(function(*arguments), dtype, device)

    # A GPU's are never dropped, because a captured CUDA graph reads them where they were.
    recent, lasting = functools.lru_cache(maxsize=64)(make), functools.cache(make)

    @functools.wraps(function)
    def lookup(*arguments: Any, like: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return _convert(function(*arguments), like.dtype, like.device)
        return (recent if like.device.type == "cpu" else lasting)(arguments, like.dtype, like.device)

    return lookup
