"""Estimates of the geodesic distance on M₂ that are closer than ρ² = cᵀGc, after Bellaard et al., JMIV 65 (2023).

Each maps the coordinates c [3, ...] and a metric [C, 3] to ρ² [C, ...], as any `distance=` does.
"""

import torch
from torch import Tensor


def half_angle(c: Tensor, metric: Tensor) -> Tensor:
    """Measures each step along its chord, in the frame that is rotated by half its angle. The metric may be full."""
    b = _chord(c)
    return torch.tensordot(metric, b * b, 1) if metric.dim() == 2 else torch.tensordot(metric, b[:, None] * b, 2)


def combined(c: Tensor, metric: Tensor) -> Tensor:
    """Returns the half-angle estimate, or the cost of turning, driving and turning back where that is less."""
    if metric.dim() != 2:
        raise ValueError("the combined distance takes a diagonal metric, so not full_metric")
    forward2, sideways2, angular2 = _chord(c).square()
    w_forward, w_sideways, w_angular = metric.T.reshape(3, -1, *[1] * forward2.dim())
    driving, turning = w_forward * forward2, w_angular * angular2
    parking = (1.6 * (_root(w_forward) + _root(w_angular))) ** 4 * sideways2
    sub_riemannian = _root(parking + (driving + turning) ** 2)
    least = torch.minimum(w_forward, w_sideways) * (forward2 + sideways2) + turning
    return torch.maximum(least, torch.minimum(sub_riemannian, driving + w_sideways * sideways2 + turning))


def _chord(c: Tensor) -> Tensor:
    """Converts logarithmic coordinates c [3, ...] to half-angle coordinates."""
    return torch.cat((c[:2] * torch.sinc(c[2] / (2 * torch.pi)), c[2:]))


def _root(x: Tensor) -> Tensor:
    """Returns the square root, with a finite gradient at 0."""
    return x.clamp(min=1e-30).sqrt()
