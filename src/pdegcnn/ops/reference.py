"""What the native kernels compute, in plain torch: for any device, and for checking them.

Features are [B, C, O, H, W]. Memory stays a small multiple of theirs, beside a search's candidates.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.geometry.constants import constant
from pdegcnn.ops.tables import Shift

_CANDIDATES, _CANDIDATES_ON_CPU = 2**26, 2**22  # the most that a search holds at once, unless one row has more


def evolve(u: Tensor, shift: Shift | None, dilation: Tensor | None, erosion: Tensor | None) -> Tensor:
    if shift is not None:
        u = convect(u, shift)
    if dilation is not None:
        u = dilate(u, dilation)
    if erosion is not None:
        u = -dilate(-u, erosion)
    return u


def convect(u: Tensor, shift: Shift) -> Tensor:
    _, channels, orientations, height, width = u.shape
    c, o, y, x = _grid(u.device, channels, orientations, height + 1, width + 1)
    dy, dx = shift.offsets[..., None, None].unbind(2)
    padded = functional.pad(u, (1, 1, 1, 1))  # every point outside the image is read from this ring of zeros
    rows, columns = (y + dy + 1).clamp(0, height + 1), (x + dx + 1).clamp(0, width + 1)
    out = torch.zeros_like(u)
    for a, weights in enumerate(shift.weights.unbind(2)):
        moved = padded[:, c, (o + shift.turns[c] + a) % orientations, rows, columns]
        corners = moved.unfold(3, height, 1).unfold(4, width, 1)  # [B, C, O, 2, 2, H, W]
        out = out + (weights[..., None, None] * corners).sum((3, 4))
    return out


def dilate(u: Tensor, costs: Tensor) -> Tensor:
    """The maximum of u − cost over the taps. The search needs no gradient: only the winner is differentiated."""
    orientations, height, width = u.shape[2:]
    depth, rows, columns = costs.shape[2:]
    wrapped = u[:, :, (torch.arange(orientations + depth - 1, device=u.device) - depth // 2) % orientations]
    padded = functional.pad(wrapped, (columns // 2, columns // 2, rows // 2, rows // 2), value=-math.inf)
    tap = _winners(padded.detach(), costs.detach())

    o, y, x = _grid(u.device, orientations, height, width)
    source = ((o + tap // (rows * columns)) * padded.shape[3] + y + tap // columns % rows) * padded.shape[4]
    value = padded.flatten(2).gather(2, (source + x + tap % columns).flatten(2))
    cost = costs.flatten(2).expand(u.shape[0], -1, -1, -1).gather(3, tap.flatten(3))
    return value.view(u.shape) - cost.view(u.shape)


def _winners(padded: Tensor, costs: Tensor) -> Tensor:
    """The winning tap at each point. Of taps that tie, the cheapest wins, then the centre, then the first."""
    channels, orientations, depth, rows, columns = costs.shape
    taps, height, width = depth * rows * columns, padded.shape[3] - rows + 1, padded.shape[4] - columns + 1
    c, o, k = _grid(costs.device, channels, orientations, taps)
    centre_first = torch.where(k == 0, taps // 2, k - (k <= taps // 2).long())
    ranked, place = costs.flatten(2)[:, :, centre_first].sort(stable=True)
    order = torch.where(ranked == math.inf, taps // 2, centre_first[place])  # a tap of cost ∞ is not in the stencil
    cost = costs.flatten(2).gather(2, order)[..., None, None]

    # All taps at once, for as many rows as memory allows: on a GPU, the number of operators is what takes time.
    windows = padded.unfold(3, height, 1).unfold(4, width, 1)  # [B, C, O + depth − 1, rows, columns, H, W]
    a, i, j = o + order // (rows * columns), order // columns % rows, order % columns
    most = _CANDIDATES_ON_CPU if padded.device.type == "cpu" else _CANDIDATES
    bands = windows.split(max(1, most // max(1, padded.shape[0] * order.numel() * width)), 5)
    first_best = torch.cat([band[:, c, a, i, j].sub_(cost).max(3).indices for band in bands], 3)
    return order.expand(padded.shape[0], -1, -1, -1).gather(3, first_best.flatten(3)).view(first_best.shape)


def correlate(u: Tensor, table: Tensor, padding: tuple[int, int]) -> Tensor:
    """One 2D convolution over channels × orientations, whose weights are zero outside the stencil's band."""
    orientations, out_channels, fan_in, depth = table.shape[:4]
    if (orientations, depth) != (1, 1):
        table = (table.unsqueeze(4) * _band(orientations, depth, like=table)).sum(3)
    dense = table.transpose(0, 1).flatten(2, 3).flatten(0, 1)
    out = functional.conv2d(u.flatten(1, 2), dense, padding=padding, groups=u.shape[1] // fan_in)
    return out.unflatten(1, (out_channels, orientations))


@constant
def _band(orientations: int, depth: int) -> Tensor:
    """Whether tap a of orientation o reads each source orientation."""
    o, a, source = _grid(torch.device("cpu"), orientations, depth, orientations)
    return ((o + a - depth // 2) % orientations == source)[:, None, None, :, :, None, None]


def _grid(device: torch.device, *sizes: int) -> list[Tensor]:
    """An index for each axis, shaped to broadcast against the others."""
    return [torch.arange(size, device=device).view(-1, *[1] * (len(sizes) - 1 - i)) for i, size in enumerate(sizes)]
