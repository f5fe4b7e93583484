"""Batch normalisation, alone or in one pass with a channel mix."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.ops import dispatch
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native
from pdegcnn.ops.tables import is_autocasting, precision

_WIDEST_ON_CUDA = 64  # channels; one thread block does a mix's matrix algebra, which grows as their cube


class BatchNorm(nn.Module):
    """Batch normalisation on any of the spaces. Orientations share their statistics, which keeps equivariance."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm3d(channels)

    def forward(self, u: Tensor) -> Tensor:
        return mix_and_normalize(u, self)


class MixNorm(nn.Module):
    """A 1×1 convolution without bias (the channel mix), then batch normalisation: the affine part of a PDE layer."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        bound = 1 / math.sqrt(in_channels)
        self.weight = nn.Parameter(torch.empty(out_channels, in_channels).uniform_(-bound, bound))
        self.norm = nn.BatchNorm3d(out_channels)

    def forward(self, u: Tensor, inplace: bool = False) -> Tensor:
        """Maps [B, in, ...] to [B, out, ...]. `inplace` is accepted for compatibility, and u is never modified."""
        return mix_and_normalize(u, self)


def mix_and_normalize(u: Tensor, module: BatchNorm | MixNorm, skip: Tensor | None = None, relu: bool = False) -> Tensor:
    """Returns module(u) + skip, followed by a ReLU if `relu` is set, in one kernel where there is one."""
    weight, norm = _weight(module), module.norm
    channels = norm.num_features if weight is None else weight.shape[1]
    if u.dim() not in (4, 5, 6) or u.shape[1] != channels:
        raise ValueError(f"the input must be [B, {channels}, O, H, W], or on another space, not {list(u.shape)}")
    if not has_kernel(u, module, skip):
        return _in_torch(u, weight, norm, skip, relu)

    def prepared(x: Tensor) -> Tensor:
        dtype = norm.weight.dtype if backend_for(u) == "cpu" else u.dtype  # the CPU's kernels take no half precision
        return (x.unsqueeze(2) if x.dim() == 4 else x).to(dtype).contiguous()

    finish = None if skip is None else prepared(skip), relu
    if is_frozen(norm):
        out = native.channel_affine(prepared(u), weight, *frozen_affine(norm), *finish)
    else:
        out, moments, _ = native.normalize(prepared(u), weight, norm.weight, norm.bias, norm.eps, *finish)
        track(norm, moments)
    return (out.squeeze(2) if u.dim() == 4 else out).to(u.dtype)


def _in_torch(u: Tensor, weight: Tensor | None, norm: Any, skip: Tensor | None, relu: bool) -> Tensor:
    """Computes `mix_and_normalize` by torch's operators. Like the kernels, it rounds half precision only at the end."""
    parameter = norm.weight if weight is None else weight
    widen = parameter is not None and parameter.dtype == precision(u) and not is_autocasting(u)
    planes = dispatch.as_planes(u.to(precision(u)) if widen else u)
    if weight is not None:
        planes = (weight.expand(u.shape[0], -1, -1) @ planes.flatten(2)).unflatten(2, planes.shape[2:])
    out = norm(planes).view(u.shape[0], norm.num_features, *u.shape[2:])
    out = out if skip is None else skip + out
    out = out.relu() if relu else out
    return out.to(u.dtype) if widen else out


def has_kernel(u: Tensor, module: BatchNorm | MixNorm, *others: Tensor | None) -> bool:
    """Returns whether a native kernel can apply the module to u. `others` are any further inputs of the result.

    SyncBatchNorm, and fine-tuning with frozen statistics, use torch's operators.
    """
    weight, norm = _weight(module), module.norm
    if type(norm) is not nn.BatchNorm3d or norm.momentum is None or not norm.affine:
        return False
    if is_frozen(norm) and dispatch.needs_gradient(u, weight, norm.weight, norm.bias, *others):
        return False
    fits_cuda = weight is None or max(weight.shape) <= _WIDEST_ON_CUDA
    backends = ("cpu", "cuda") if fits_cuda else ("cpu",)
    return backend_for(u) in backends and norm.weight.dtype == precision(u) and u.numel() > u.shape[1]


def is_frozen(norm: Any) -> bool:
    """Returns whether a batch normalisation applies its running statistics, rather than those of the batch."""
    return not norm.training and norm.running_mean is not None


def frozen_affine(norm: Any) -> tuple[Tensor, Tensor]:
    """Returns the gain and the bias, each [C], that a batch normalisation amounts to with its running statistics."""
    gain = norm.weight * (norm.running_var + norm.eps).rsqrt()
    return gain, norm.bias - norm.running_mean * gain


def track(norm: Any, moments: Tensor) -> None:
    """Updates the running statistics, if they are tracked, with a batch's mean and variance [2, C]."""
    if norm.training and norm.track_running_stats:
        torch._foreach_lerp_([norm.running_mean, norm.running_var], list(moments.unbind()), norm.momentum)
        norm.num_batches_tracked.add_(1)


def _weight(module: BatchNorm | MixNorm) -> Tensor | None:
    return module.weight if isinstance(module, MixNorm) else None
