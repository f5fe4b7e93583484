"""A channel mix and batch normalisation together, on the CPU kernels, without ever storing the mixed features.

The moments of y = W·u follow from the mean μ and covariance Σ of u, and the whole layer is then one affine map of u.
Its gradient is one affine map of u and the upstream gradient. So each direction reads the features twice and writes
them once. The small matrices are handled in float64.
"""

from typing import Any

import torch
from torch import Tensor

from pdegcnn.ops.library import native


def normalize(u: Tensor, weight: Tensor, mean: Tensor, scale: Tensor, bias: Tensor, spare: bool = False) -> Tensor:
    """(W·u − mean)·scale + bias, without a gradient. If u is `spare`, the result may take its place."""
    affine = (scale[:, None] * weight).to(u.dtype), (bias - mean * scale).to(u.dtype)
    if spare and weight.shape[0] == weight.shape[1] and not torch.compiler.is_compiling():
        native.channel_affine_(u, *affine)
        return u
    return native.channel_affine(u, None, *affine)


def _moments(u: Tensor) -> tuple[Tensor, Tensor]:
    points = u.flatten(2)
    count = points.shape[0] * points.shape[2]
    # Products are summed about a rough mean, so that a large one cancels no digits.
    rough = points[:: max(1, points.shape[0] // 4), :, :: max(1, points.shape[2] // 37)].mean((0, 2))
    products, sums = native.channel_products(None, u, rough)
    gap = sums / count
    return rough + gap, products / count - gap[:, None] * gap


class MixNormalize(torch.autograd.Function):
    """(u, W, gain, bias, eps) → the normalised features, and the mean and biased variance of W·u."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weight: Tensor, gain: Tensor, bias: Tensor, eps: float) -> tuple[Tensor, ...]:
        weight = weight.double()
        centre, covariance = _moments(u)
        cross = weight @ covariance
        mean, variance = weight @ centre, (cross * weight).sum(1).clamp(min=0)
        inverse_std = (variance + eps).rsqrt()
        scale = gain * inverse_std
        ctx.save_for_backward(u, weight, centre, cross, inverse_std, scale)
        ctx.mark_non_differentiable(mean, variance)
        return normalize(u, weight, mean, scale, bias), mean, variance

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        u, weight, centre, cross, inverse_std, scale = ctx.saved_tensors
        count, grad, rounded = u.numel() // u.shape[1], grad.contiguous(), centre.to(u.dtype)
        products, grad_bias = native.channel_products(grad, u, rounded)
        products = products + grad_bias[:, None] * (rounded - centre)
        grad_gain = (weight * products).sum(1) * inverse_std

        # The gradient of y is scale·(grad − its mean) − slope·W·(u − μ).
        slope = (scale * inverse_std * grad_gain / count)[:, None]
        grad_weight = scale[:, None] * products - count * slope * cross
        from_grad, from_u = (scale[:, None] * weight).T, -weight.T @ (slope * weight)
        offset = -from_grad @ grad_bias / count - from_u @ centre
        grad_u = native.channel_affine(grad, u, torch.cat((from_grad, from_u), 1).to(u.dtype), offset.to(u.dtype))
        return grad_u, grad_weight.to(u.dtype), grad_gain.to(u.dtype), grad_bias.to(u.dtype), None
