"""Diffusion-shock filtering (Sherry, Schaefer and Duits, arXiv:2502.17146): it smooths, but sharpens edges."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter, Sequential

from pdegcnn import nn, ops
from pdegcnn.layers.registry import register_layer


class DiffusionShock(nn.Term):
    """Sets u ← g·diffusion(u) + (1 − g)·(u + |S|·(M − u)), where M is u's erosion if S > 0, and else its dilation.

    g = 1 / (1 + ‖∇v‖²/λ²) and S = (2/π)·atan(Δv/ε²), for a smoothed v. Each channel learns λ, ε and all the metrics.
    """

    def __init__(self, channels: int, space: Any = "m2", kernel_size: int = 5, alpha: float = 0.65) -> None:
        super().__init__()
        self.space = space
        self.smoothing, self.diffusion = (nn.Diffusion(channels, space, kernel_size=kernel_size) for _ in range(2))
        self.dilation = nn.Dilation(channels, space, kernel_size=kernel_size, alpha=alpha)
        self.erosion = nn.Erosion(channels, space, kernel_size=kernel_size, alpha=alpha)
        self.log_metric = Parameter(torch.zeros_like(self.diffusion.metric))  # of ∇ and Δ
        self.log_contrast, self.log_softness = (Parameter(torch.full((channels,), -1.0)) for _ in range(2))  # λ and ε

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        first, second = ops.derivatives(self.smoothing(u), mixed=False, space=self.space)
        shape = len(first), -1, *[1] * (u.dim() - 2)
        edge_weights = torch.exp(-self.log_metric.T - 2 * self.log_contrast).reshape(shape)
        laplacian_weights = torch.exp(-self.log_metric.T - 2 * self.log_softness).reshape(shape)
        edge = torch.stack([edge_weights[i] * slope**2 for i, slope in enumerate(first)]).sum(0)
        laplacian = torch.stack([laplacian_weights[i] * second[i, i] for i in range(len(first))]).sum(0)
        switch = laplacian.atan() * (2 / torch.pi)  # S
        shock = u + switch.abs() * (torch.where(switch > 0, self.erosion(u, t), self.dilation(u, t)) - u)
        return (shock + (self.diffusion(u, t) - shock) / (1 + edge)).to(u.dtype)

    def reach(self, t: float) -> float:
        return self.smoothing.reach(t) + 1


def shock(in_channels: int, out_channels: int, space: Any, kernel_size: int = 5, alpha: float = 0.65) -> Sequential:
    """Convection, diffusion where a channel is flat and a shock filter at its edges, then a channel mix."""
    terms = nn.Convection(in_channels, space), DiffusionShock(in_channels, space, kernel_size, alpha)
    return Sequential(nn.Splitting(*terms), nn.MixNorm(in_channels, out_channels))


register_layer("shock", "m2")(partial(shock, space="m2"))
register_layer("shock_r2", "r2")(partial(shock, space="r2"))
register_layer("shock_r3", "r3")(partial(shock, space="r3"))
