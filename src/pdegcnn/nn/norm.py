"""Batch normalisation, alone or in one pass with a channel mix."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.ops import dispatch
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.library import native

_WIDEST_ON_CUDA = 64  # one block does the algebra of a mix, which grows as the cube of its width


class BatchNorm(nn.Module):
    """Normalises each channel of features on any of the spaces over all its points, which keeps equivariance."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm3d(channels)

    def forward(self, u: Tensor) -> Tensor:
        return _mix_and_normalize(u, None, self.norm)


class MixNorm(nn.Module):
    """Linear combinations of the channels, without bias, then batch normalisation: the affine part of a PDE layer."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        bound = 1 / math.sqrt(in_channels)
        self.weight = nn.Parameter(torch.empty(out_channels, in_channels).uniform_(-bound, bound))
        self.norm = nn.BatchNorm3d(out_channels)

    def forward(self, u: Tensor, inplace: bool = False) -> Tensor:
        """With `inplace`, inference may overwrite u, which saves a feature map's worth of memory."""
        return _mix_and_normalize(u, self.weight, self.norm, inplace)


def _mix_and_normalize(u: Tensor, weight: Tensor | None, norm: nn.BatchNorm3d, inplace: bool = False) -> Tensor:
    channels = norm.num_features if weight is None else weight.shape[1]
    if u.dim() not in (4, 5, 6) or u.shape[1] != channels:
        raise ValueError(f"the input must be [B, {channels}, O, H, W], or on another space, not {list(u.shape)}")
    if _can_fuse(u, weight, norm):
        on_cpu = backend_for(u) == "cpu"  # whose kernels take no half precision, but can work in place
        features = u.unsqueeze(2) if u.dim() == 4 else u
        features = features.to(norm.weight.dtype) if on_cpu else features
        out = _fused(features.contiguous(), weight, norm, inplace and on_cpu).to(u.dtype)
    else:
        planes = dispatch.as_planes(u)
        if weight is not None:
            planes = (weight.expand(u.shape[0], -1, -1) @ planes.flatten(2)).unflatten(2, planes.shape[2:])
        out = norm(planes)
    return out if u.dim() == out.dim() else out.squeeze(2) if u.dim() == 4 else out.unflatten(2, u.shape[2:4])


def is_ordinary(norm: nn.Module) -> bool:
    return type(norm) is nn.BatchNorm3d and norm.momentum is not None and norm.track_running_stats


def frozen_affine(norm: Any) -> tuple[Tensor, Tensor]:
    """The gain and the bias that a batch normalisation applies in eval mode."""
    gain = norm.weight * (norm.running_var + norm.eps).rsqrt()
    return gain, norm.bias - norm.running_mean * gain


def _can_fuse(u: Tensor, weight: Tensor | None, norm: nn.BatchNorm3d) -> bool:
    """Whether this is the ordinary case. SyncBatchNorm and fine-tuning with frozen statistics go to torch."""
    if not is_ordinary(norm):
        return False
    if not norm.training and dispatch.needs_gradient(u, weight, norm.weight, norm.bias):
        return False
    precision = torch.promote_types(u.dtype, torch.float32)
    able = ("cpu", "cuda") if weight is None or max(weight.shape) <= _WIDEST_ON_CUDA else ("cpu",)
    return backend_for(u) in able and norm.weight.dtype == precision and u.numel() > u.shape[1]


def _fused(u: Tensor, weight: Tensor | None, norm: Any, inplace: bool) -> Tensor:
    if norm.training:
        out, moments, _ = native.normalize(u, weight, norm.weight, norm.bias, norm.eps)
        torch._foreach_lerp_([norm.running_mean, norm.running_var], list(moments.unbind()), norm.momentum)
        norm.num_batches_tracked.add_(1)
        return out
    gain, bias = frozen_affine(norm)
    if inplace and len(gain) == u.shape[1] and not torch.compiler.is_compiling():
        native.channel_affine_(u, weight, gain, bias)
        return u
    return native.channel_affine(u, weight, gain, bias)
