"""Convolution in the logarithmic semifield, which lies between a weighted mean and a maximum."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.geometry import sphere
from pdegcnn.geometry.images import crop
from pdegcnn.geometry.spaces import Space
from pdegcnn.geometry.stencils import Stencil
from pdegcnn.ops import dispatch, tables
from pdegcnn.ops.functional import correlate_channels
from pdegcnn.ops.reference import both_sides

# The largest exponents that leave room for sums and for gradients.
_EXPONENTS = {torch.float32: 50, torch.float64: 600}


def log_mean_exp(
    u: Tensor, costs: Tensor, *, space: Space | None = None, max_angle: float = sphere.DEFAULT_MAX_ANGLE
) -> Tensor:
    """Returns the logarithm of the mean of exp(u), weighted by exp(−cost). The arguments are those of `max_plus`.

    It never overflows. While each channel of each image spans at most 600, it is one `weighted_sum`, in float64 from
    50 on. Beyond that, and in a compiled or exported graph, the taps are added one by one, which is far slower.
    A GPU waits for that choice.
    """
    costs, stencil = tables.check_table(u, costs, "costs", space, max_angle)
    costs = costs - stencil.quadrature_weights(costs).log()
    costs = costs - costs.detach().amin(tuple(range(2, costs.dim())), keepdim=True)
    v, axes = u.to(costs.dtype), tuple(range(2, u.dim()))
    least = v.detach().amin(axes, keepdim=True)
    span = v.detach().amax(axes, keepdim=True) - least
    unknown = torch.compiler.is_compiling() or torch.jit.is_tracing() or u.is_meta
    if not unknown and u.device.type != "mps" and (span > _EXPONENTS[v.dtype]).any():
        v, costs = v.double(), costs.double()

    # With the minimum subtracted, the result stays accurate however small u is.
    limit = _EXPONENTS[v.dtype]
    out = least + correlate_channels((v - least).clamp(max=limit).expm1(), (-costs).exp(), normalize=True).log1p()
    if unknown or not (span <= limit).all():
        out = torch.where(span <= limit, out, _tap_by_tap(v, costs, stencil))
    return out.to(u.dtype)


def _tap_by_tap(u: Tensor, costs: Tensor, stencil: Stencil) -> Tensor:
    """Computes `log_mean_exp` one tap at a time, after subtracting each point's largest exponent."""
    (layers, *extents), axes = stencil.size, stencil.domain.axes
    features = u if stencil.domain.oriented else u.unsqueeze(2)
    largest = dispatch.evolve(features.detach(), dilation=costs.detach())
    padded = functional.pad(features, both_sides([extent // 2 for extent in extents]), value=-math.inf)
    if axes == 2:
        read = torch.stack([padded.roll(layers // 2 - layer, 2) for layer in range(layers)], 3)
    else:
        read = padded[:, :, sphere.sources(stencil.orientations, layers, like=u)]
    total, offset = torch.zeros_like(features), largest.unsqueeze(3)
    for tap in itertools.product(*map(range, extents)):
        box = [slice(start, start - extent + 1 or None) for start, extent in zip(tap, extents, strict=True)]
        cost = crop(costs, [slice(start, start + 1) for start in tap])
        total = total + (crop(read, box) - cost - offset).exp().sum(3)
    weight = correlate_channels(torch.ones_like(features[:1]), (-costs).exp(), normalize=False)
    return (largest + (total / weight).log()).view(u.shape)
