"""Mean curvature flow, which smooths along level lines and keeps edges sharp."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter, Sequential

from pdegcnn import nn, ops
from pdegcnn.layers.registry import register_layer

_FLAT = 1e-2  # below this gradient norm, level lines have no direction, and the flow becomes diffusion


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
        # The diagonal of the inverse metric, with an entry [C, 1, ...] for each axis.
        weights = list((self.fastest * self.logits.sigmoid()).T.reshape(-1, u.shape[1], *[1] * (u.dim() - 2)))
        if self.space == "m2":
            weights[2] = weights[2] * (2 * math.pi / u.shape[2]) ** 2
        v, steps = u, self.reach(t)
        for _ in range(steps):
            first, second = ops.derivatives(v, space=self.space)
            gradient = [weight * slope for weight, slope in zip(weights, first, strict=True)]
            squared_norm = sum(part * slope for part, slope in zip(gradient, first, strict=True)) + _FLAT**2
            # The flow is the Laplacian less the second derivative along the gradient. `second` holds i ≤ j only.
            laplacian = sum(weight * second[i, i] for i, weight in enumerate(weights))
            along = sum((gradient[i] if i == j else 2 * gradient[i]) * gradient[j] * second[i, j] for i, j in second)
            v = v + t / steps * (laplacian - along / squared_norm)
        return v.to(u.dtype)

    def reach(self, t: float) -> int:
        """Return the number of steps, each of which reaches one pixel. A step is stable up to 1 / (2·Σ weights)."""
        return math.ceil(2 * self.logits.shape[1] * self.fastest * t)


def curvature(in_channels: int, out_channels: int, space: Any, fastest: float = 0.3) -> Sequential:
    """Convection and mean curvature flow, then a channel mix."""
    terms = nn.Convection(in_channels, space), MeanCurvature(in_channels, space, fastest)
    return Sequential(nn.Splitting(*terms), nn.MixNorm(in_channels, out_channels))


register_layer("curvature", "m2")(partial(curvature, space="m2"))
register_layer("curvature_r2", "r2")(partial(curvature, space="r2"))
register_layer("curvature_r3", "r3")(partial(curvature, space="r3"))
