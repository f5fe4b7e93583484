"""Morphology with a freely learned kernel. It is a B-spline in log(q⁻¹p), so it rotates with the orientation."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Sequential

from pdegcnn import nn
from pdegcnn.layers.registry import register_layer


def spline_costs(c: Tensor, t: float, coefficients: Tensor) -> Tensor:
    """Return the quadratic kernel plus a spline with `coefficients` [C, n, n, n], which weight decay shrinks."""
    forward, sideways, angular = (_splines(axis, coefficients.shape[1]) for axis in c)
    basis = forward[:, None, None] * sideways[:, None] * angular
    return (c.square().sum(0) / 4 + torch.tensordot(coefficients, basis, 3)) / t


def _splines(x: Tensor, count: int) -> Tensor:
    """Return `count` quadratic B-splines that sum to 1 over the range of x, as [count, *x.shape]."""
    position = (x - x.min()) / (x.max() - x.min()).clamp(min=1e-6) * (count - 2) + 0.5
    away = torch.stack([(position - knot).abs() for knot in range(count)])
    return torch.where(away < 0.5, 0.75 - away**2, (1.5 - away).relu() ** 2 / 2)


@register_layer("free", space=("m2", "m3"))
def free(in_channels: int, out_channels: int, space: Any = "m2", kernel_size: int = 5, knots: int = 5) -> Sequential:
    """Convection, a dilation and an erosion with freely learned kernels, then a channel mix."""
    if knots < 3:
        raise ValueError(f"knots must be at least 3, not {knots}")
    shape = in_channels, knots, knots, knots
    terms = (
        term(spline_costs, {"coefficients": torch.randn(shape) / 5}, space, kernel_size=kernel_size)
        for term in (nn.MaxPlus, nn.MinPlus)
    )
    return Sequential(nn.Splitting(nn.Convection(in_channels, space), *terms), nn.MixNorm(in_channels, out_channels))
