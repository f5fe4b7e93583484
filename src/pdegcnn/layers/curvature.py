"""Mean curvature flow, which shortens level lines and blurs no edge."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter, Sequential

from pdegcnn import nn, ops
from pdegcnn.layers.registry import register_layer

_FLAT = 1e-2  # where the slope is less, level lines have no direction, and the flow becomes diffusion


class MeanCurvature(nn.Term):
    """Solves ∂u/∂t = ‖∇u‖·div(∇u / ‖∇u‖) in explicit steps, with a diagonal metric for each channel.

    Each entry of the metric's inverse is learned between 0 and `fastest`, and starts halfway. That bound fixes how many
    steps are stable. On M₂, the angle is counted in orientations.
    """

    def __init__(self, channels: int, space: Any = "m2", fastest: float = 0.3) -> None:
        super().__init__()
        if not 0 < fastest < math.inf:
            raise ValueError(f"fastest must be positive and finite, not {fastest}")
        self.space, self.fastest = space, fastest
        self.logits = Parameter(torch.zeros(channels, 2 if space == "r2" else 3))

    def forward(self, u: Tensor, t: float = 1.0) -> Tensor:
        rates = list((self.fastest * self.logits.sigmoid()).T.reshape(-1, u.shape[1], *[1] * (u.dim() - 2)))
        if self.space == "m2":
            rates[2] = rates[2] * (2 * math.pi / u.shape[2]) ** 2
        v, steps = u, self.reach(t)
        for _ in range(steps):
            first, second = ops.derivatives(v, space=self.space)
            normal = [rate * slope for rate, slope in zip(rates, first, strict=True)]
            length2 = sum(n * slope for n, slope in zip(normal, first, strict=True)) + _FLAT**2
            across = sum((normal[i] if i == j else 2 * normal[i]) * normal[j] * second[i, j] for i, j in second)
            v = v + t / steps * (sum(rate * second[i, i] for i, rate in enumerate(rates)) - across / length2)
        return v.to(u.dtype)

    def reach(self, t: float) -> int:
        """A pixel for each step, which is stable up to a time of 1 / (2·Σ rates)."""
        return math.ceil(2 * self.logits.shape[1] * self.fastest * t)


def curvature(in_channels: int, out_channels: int, space: Any, fastest: float = 0.3) -> Sequential:
    """Convection, then mean curvature flow, mixed."""
    terms = nn.Convection(in_channels, space), MeanCurvature(in_channels, space, fastest)
    return Sequential(nn.Splitting(*terms), nn.MixNorm(in_channels, out_channels))


register_layer("curvature", "m2")(partial(curvature, space="m2"))
register_layer("curvature_r2", "r2")(partial(curvature, space="r2"))
register_layer("curvature_r3", "r3")(partial(curvature, space="r3"))
