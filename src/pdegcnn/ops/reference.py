"""The reference backend: what the native kernels compute, in plain torch, for any device and for checking them.

Features are [B, C, O, H, W], or [B, C, O, D, H, W] together with `sources`, which says what orientation each layer of a
stencil reads. Memory stays a small multiple of the features', besides the candidates of a dilation's maximum.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.geometry.constants import constant
from pdegcnn.ops.shifts import Shift

_CANDIDATES, _CANDIDATES_ON_CPU = 2**26, 2**22  # the most values that `_winners` compares at once


def evolve(
    u: Tensor, shift: Shift | None, dilation: Tensor | None, erosion: Tensor | None, sources: Tensor | None = None
) -> Tensor:
    """Applies a shift, then a dilation, then an erosion. Each of them is optional."""
    if shift is not None:
        u = convect(u, shift)
    if dilation is not None:
        u = dilate(u, dilation, sources)
    if erosion is not None:
        u = -dilate(-u, erosion, sources)
    return u


def convect(u: Tensor, shift: Shift) -> Tensor:
    """Moves each channel by trilinear interpolation, as `Shift` defines it, with zeros outside the image."""
    in_volume, volume = u.dim() == 6, u if u.dim() == 6 else u.unsqueeze(3)
    _, channels, orientations, depth, height, width = volume.shape
    c, o, z, y, x = _grid(u.device, channels, orientations, depth, height + 1, width + 1)
    dy, dx = shift.offsets[..., None, None, None].unbind(2)
    padded = functional.pad(
        volume, (1,) * (6 if in_volume else 4)
    )  # every point outside is read from this ring of zeros
    rows, columns = (y + dy + 1).clamp(0, height + 1), (x + dx + 1).clamp(0, width + 1)
    out = torch.zeros_like(volume)
    for a, weights in enumerate(shift.weights.unbind(2)):
        if in_volume:
            moved = padded[:, c, o, (z + shift.steps[c, o] + a + 1).clamp(0, depth + 1), rows, columns]
        else:
            moved = padded[:, c, (o + shift.steps[c] + a) % orientations, z, rows, columns]
        corners = moved.unfold(4, height, 1).unfold(5, width, 1)  # [B, C, O, D, 2, 2, H, W]
        out = out + (weights[:, :, None, :, :, None, None] * corners).sum((4, 5))
    return out.view(u.shape)


def dilate(u: Tensor, costs: Tensor, sources: Tensor | None = None) -> Tensor:
    """Returns the maximum of u − cost over the taps. The argmax is found without autograd, and then gathered."""
    if sources is None:
        return dilate(u.unsqueeze(3), costs.unsqueeze(3), _circular_sources(*costs.shape[1:3], like=u)).squeeze(3)
    slices, rows, columns = costs.shape[3:]
    padded = functional.pad(u, both_sides([slices // 2, rows // 2, columns // 2]), value=-math.inf)
    # The plane that each (layer, slice) of the stencil reads at depth 0.
    planes = (sources[..., None] * padded.shape[3] + torch.arange(slices, device=u.device)).flatten(1)
    padded, costs = padded.flatten(2, 3), costs.flatten(2, 3)
    tap = torch.stack([_winners(padded.detach(), planes + z, costs.detach()) for z in range(u.shape[3])], 3)

    o, z, y, x = _grid(u.device, *u.shape[2:])
    source = ((planes[o, tap // (rows * columns)] + z) * padded.shape[3] + y + tap // columns % rows) * padded.shape[4]
    value = padded.flatten(2).gather(2, (source + x + tap % columns).flatten(2))
    cost = costs.flatten(2).expand(u.shape[0], -1, -1, -1).gather(3, tap.flatten(3))
    return value.view(u.shape) - cost.view(u.shape)


def _winners(padded: Tensor, planes: Tensor, costs: Tensor) -> Tensor:
    """Returns the argmax tap at each point. Of taps that tie, the cheapest wins, then the centre, then the first."""
    channels, orientations, depth, rows, columns = costs.shape
    taps, height, width = depth * rows * columns, padded.shape[3] - rows + 1, padded.shape[4] - columns + 1
    c, o, k = _grid(costs.device, channels, orientations, taps)
    centre_first = torch.where(k == 0, taps // 2, k - (k <= taps // 2).long())
    keys = costs.flatten(2)[:, :, centre_first]
    # ONNX's sort is always stable, and its exporter does not know the argument.
    for_onnx = torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()
    ranked, place = keys.sort() if for_onnx else keys.sort(stable=True)
    order = torch.where(ranked == math.inf, taps // 2, centre_first[place])  # a tap of cost ∞ is not in the stencil
    cost = costs.flatten(2).gather(2, order)[..., None, None]

    # All taps at once, for as many rows as memory allows: on a GPU, the number of operators is what takes time.
    windows = padded.unfold(3, height, 1).unfold(4, width, 1)  # [B, C, planes, rows, columns, H, W]
    a, i, j = planes[o, order // (rows * columns)], order // columns % rows, order % columns
    most = _CANDIDATES_ON_CPU if padded.device.type == "cpu" else _CANDIDATES
    bands = windows.split(max(1, most // max(1, padded.shape[0] * order.numel() * width)), 5)
    first_best = torch.cat([band[:, c, a, i, j].sub_(cost).max(3).indices for band in bands], 3)
    return order.expand(padded.shape[0], -1, -1, -1).gather(3, first_best.flatten(3)).view(first_best.shape)


def correlate(u: Tensor, table: Tensor, padding: tuple[int, ...], sources: Tensor | None = None) -> Tensor:
    """Correlates by one ordinary convolution over channels × orientations, with zero weights outside the stencil."""
    orientations, out_channels, fan_in, layers = table.shape[:4]
    if (orientations, layers) != (1, 1):
        read = _circular_sources(orientations, layers, like=u) if sources is None else sources
        band = read[:, None, None, :, None] == torch.arange(orientations, device=u.device)
        table = (table.unsqueeze(4) * band.view(*band.shape, *[1] * len(padding))).sum(3)
    dense = table.transpose(0, 1).flatten(2, 3).flatten(0, 1)
    convolve = functional.conv2d if sources is None else functional.conv3d
    out = convolve(u.flatten(1, 2), dense, padding=padding, groups=u.shape[1] // fan_in)
    return out.unflatten(1, (out_channels, orientations))


def strided_lift(images: Tensor, filters: Tensor) -> Tensor:
    """Correlates images [B, in, ...] with `filters` [out, O, in, *size] at a stride of 2, without padding."""
    convolve = functional.conv2d if images.dim() == 4 else functional.conv3d
    return convolve(images, filters.flatten(0, 1), stride=2).unflatten(1, filters.shape[:2])


def transposed_lift(u: Tensor, filters: Tensor, margin: int) -> Tensor:
    """Applies the transpose of `strided_lift`, and crops `margin` pixels from every edge."""
    convolve = functional.conv_transpose2d if u.dim() == 5 else functional.conv_transpose3d
    return convolve(u.flatten(1, 2), filters.flatten(0, 1), stride=2, padding=margin)


def both_sides(margins: Sequence[int]) -> list[int]:
    """Returns the argument of `functional.pad` that pads both ends of each of the last axes by its margin."""
    return [side for margin in reversed(margins) for side in (margin, margin)]


@constant
def _circular_sources(orientations: int, layers: int) -> Tensor:
    """Returns the `sources` of M₂, [O, layers]: the neighbouring orientations, which wrap around."""
    o, layer = _grid(torch.device("cpu"), orientations, layers)
    return (o + layer - layers // 2) % orientations


def _grid(device: torch.device, *sizes: int) -> list[Tensor]:
    """Returns an index for each axis, shaped to broadcast against the others."""
    return [torch.arange(size, device=device).view(-1, *[1] * (len(sizes) - 1 - i)) for i, size in enumerate(sizes)]
