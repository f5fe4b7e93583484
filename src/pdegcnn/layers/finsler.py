"""Finsler morphology, where a step forward and a step backward may have different costs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Sequential

from pdegcnn import nn
from pdegcnn.layers.registry import register_layer


def one_way(c: Tensor, weights: Tensor) -> Tensor:
    """Return ρ² on M₂ and M₃, with `weights` [C, 4] for forward, backward, sideways and angular motion."""
    steps = torch.stack((c[0].relu(), (-c[0]).relu(), c[1], c[2]))
    return torch.tensordot(weights.abs(), steps**2, 1)


def harmonic(c: Tensor, weights: Tensor) -> Tensor:
    """Return ρ² on ℝ², for ρ = |x|·exp(−Σ pₖ·Bₖ). `weights` [C, 1 + 2n] are the pₖ of 1, cos φ, sin φ, cos 2φ, …."""
    angle = torch.atan2(c[1], c[0])
    waves = [wave(k * angle) for k in range(1, weights.shape[1] // 2 + 1) for wave in (torch.cos, torch.sin)]
    basis = torch.stack((torch.ones_like(angle), *waves))
    return c.square().sum(0) * torch.exp(-2 * torch.tensordot(weights, basis, 1))


def _block(channels: int, out_channels: int, space: Any, initial: Callable[[], Tensor], **options: Any) -> Sequential:
    """Return convection, dilation, erosion and a channel mix. `initial` draws each distance's first weights."""
    dilation = nn.Dilation(channels, space, parameters={"weights": initial()}, **options)
    erosion = nn.Erosion(channels, space, parameters={"weights": initial()}, **options)
    return Sequential(
        nn.Splitting(nn.Convection(channels, space), dilation, erosion), nn.MixNorm(channels, out_channels)
    )


@register_layer("finsler", space=("m2", "m3"))
def finsler(
    in_channels: int, out_channels: int, space: Any = "m2", kernel_size: int = 5, alpha: float = 0.65
) -> Sequential:
    """The layer cde, with separate weights for forward and backward motion."""
    options = {"distance": one_way, "kernel_size": kernel_size, "alpha": alpha}
    return _block(in_channels, out_channels, space, lambda: 0.3 + 3.2 * torch.rand(in_channels, 4), **options)


@register_layer("finsler_r2", space="r2")
def finsler_r2(
    in_channels: int, out_channels: int, kernel_size: int = 5, alpha: float = 0.65, harmonics: int = 3
) -> Sequential:
    """The layer cde_r2, with unit balls that are shaped by circular harmonics."""
    options = {"distance": harmonic, "kernel_size": kernel_size, "alpha": alpha}
    return _block(in_channels, out_channels, "r2", lambda: torch.randn(in_channels, 1 + 2 * harmonics) / 5, **options)
