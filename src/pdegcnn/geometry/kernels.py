"""The kernels that solve the PDE's terms, as functions of the squared distance ρ²."""

import math
from functools import partial

import torch
from torch import Tensor

from pdegcnn.geometry.constants import constant


def morphological(distance2: Tensor, alpha: float | Tensor, t: float) -> Tensor:
    """Returns the kernel k of dilation and erosion at the squared distances ρ².

    k = ν·t^(−1/(2α−1))·ρ^β with β = 2α/(2α−1) and ν = (2α−1)/(2α)^β, which is (2α−1)·t·(ρ/2αt)^β.
    """
    limits = torch.finfo(distance2.dtype)
    if not isinstance(alpha, Tensor) and alpha == 0.5:
        # The slack keeps a tap that lies on the circle ρ = t inside it at every orientation.
        return torch.where(distance2 > t * t * (1 + 8 * limits.eps), math.inf, 0 * distance2)
    base, power = distance2 / (2 * alpha * t) ** 2, alpha / (2 * alpha - 1)
    # Near α = ½ the power overflows. Such a tap never wins, but its gradient of 0 · ∞ would be NaN.
    overflows = base > (limits.max * 1e-6) ** (1 / power)
    return torch.where(overflows, math.inf, (2 * alpha - 1) * t * torch.where(overflows, 1.0, base) ** power)


def heat(distance2: Tensor, alpha: float | Tensor, t: float, dimension: int) -> Tensor:
    """Returns the kernel of ∂u/∂t = −(−Δ)^α u in that many dimensions, scaled to be 1 at the centre."""
    if isinstance(alpha, Tensor):
        profile = _stable_profile(alpha.to(distance2.dtype), dimension)
    elif alpha == 1:
        return torch.exp(distance2 / (-4 * t))
    else:
        profile = _fixed_stable_profile(alpha, dimension, like=distance2)
    return _interpolate(profile, torch.log1p(distance2 / t ** (1 / alpha)) / _STEP).exp()


# log K is tabulated against log(1 + r²), in which its power-law tail is a straight line.
_STEP, _KNOTS = 1 / 32, 385


def _stable_profile(alpha: Tensor, dimension: int) -> Tensor:
    """Returns log K and its slope at each knot, [2, knots], for the isotropic 2α-stable density K at t = 1.

    K(r) is the mean of the heat kernel τ^(−d/2)·exp(−r²/4τ) over a one-sided α-stable time τ. By Kanter's formula,
    τ = sin(αφ)/sin(φ)^(1/α) · (sin((1−α)φ)/e)^((1−α)/α), with φ uniform on (0, π) and e exponential. Both means are
    trapezoidal sums, over logit(φ/π) and log e, where the integrand is smooth and decays fast.
    """
    arange = partial(torch.arange, dtype=alpha.dtype, device=alpha.device)
    z, log_e = arange(-17, 25, 0.4)[:, None], arange(-22, 3.5, 0.4)
    phi, rest = math.pi * z.sigmoid(), math.pi * (-z).sigmoid()
    sin_phi = torch.minimum(phi, rest).sin()
    log_tau = (alpha * phi).sin().log() - sin_phi.log() / alpha
    log_tau = log_tau + (1 - alpha) / alpha * (((1 - alpha) * phi).sin().log() - log_e)
    log_weight = ((phi * rest).log() + log_e - log_e.exp() - dimension / 2 * log_tau).flatten()
    rate = (-log_tau).exp().flatten() / 4

    r2 = torch.expm1(arange(_KNOTS) * _STEP)
    exponents = log_weight - r2[:, None] * rate
    values = exponents.logsumexp(1)
    slopes = -(exponents.softmax(1) * rate).sum(1) * (1 + r2) * _STEP
    return torch.stack((values - values[0], slopes))


@constant
def _fixed_stable_profile(alpha: float, dimension: int) -> Tensor:
    return _stable_profile(torch.tensor(alpha, dtype=torch.float64), dimension)


def _interpolate(profile: Tensor, position: Tensor) -> Tensor:
    """Interpolates a profile by cubic Hermite splines between the knots, and by a straight line beyond the last."""
    inside = position.clamp(max=_KNOTS - 1)
    knot = inside.detach().nan_to_num().long().clamp(0, _KNOTS - 2)
    s = inside - knot
    (left, left_slope), (right, right_slope) = profile[:, knot], profile[:, knot + 1]
    rise = right - left
    cubic = left_slope + s * (3 * rise - 2 * left_slope - right_slope + s * (left_slope + right_slope - 2 * rise))
    return left + s * cubic + (position - inside) * profile[1, -1]
