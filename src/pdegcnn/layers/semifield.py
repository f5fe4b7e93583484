"""The logarithmic semifield's scale space (Bellaard, Sakata, Smets and Duits, arXiv:2403.15182)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter, Sequential

from pdegcnn import nn, ops
from pdegcnn.layers.registry import register_layer


class LogDiffusion(nn.Diffusion):
    """Solves ∂u/∂t = Δu + μ‖∇u‖² as μ⁻¹·log of the diffusion of e^(μu), with a μ for each channel.

    It is diffusion at μ = 0, and tends to a dilation as μ → ∞ and to an erosion as μ → −∞.
    """

    def __init__(self, channels: int, space: Any = "m2", kernel_size: int = 5) -> None:
        super().__init__(channels, space, kernel_size=kernel_size)
        self.mu = Parameter(torch.empty(channels).uniform_(-2, 2))

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:  # type: ignore[override]
        metric = self.metric
        c = ops.coordinates(u.shape[2], self.kernel_size, space=self.space, dtype=metric.dtype, device=u.device)
        costs = (c.movedim(0, -1)[..., None, :] ** 2 * metric).sum(-1).movedim(-1, 0) / (4 * t)
        mu = torch.where(self.mu.abs() < 5e-7, self.mu + 1e-6, self.mu)  # never 0, since we divide by it
        mu = mu.view(-1, *[1] * (u.dim() - 2))
        return (ops.log_mean_exp(mu * u, costs, space=self.space) / mu).to(u.dtype)

    def reach(self, t: float) -> float:
        return max(self.kernel_size) // 2


@register_layer("semifield", space=("m2", "m3"))
def semifield(in_channels: int, out_channels: int, space: Any = "m2", kernel_size: int = 5) -> Sequential:
    """Convection and diffusion in the logarithmic semifield, then a channel mix."""
    terms = nn.Convection(in_channels, space), LogDiffusion(in_channels, space, kernel_size)
    return Sequential(nn.Splitting(*terms), nn.MixNorm(in_channels, out_channels))
