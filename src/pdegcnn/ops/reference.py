"""What the native kernels compute, in plain torch: for any device, and for checking them.

Features are [B, C, O, H, W]. Memory stays a small multiple of theirs, whatever the size of the stencil.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.ops.tables import Shift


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
    for a in range(2):
        moved = padded[:, c, (o + shift.turns[c] + a) % orientations, rows, columns]
        for i, j in itertools.product(range(2), repeat=2):
            out = out + shift.weights[:, :, a, i, j, None, None] * moved[..., i : i + height, j : j + width]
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
    cost = costs.flatten(2).expand(len(u), -1, -1, -1).gather(3, tap.flatten(3))
    return value.view(u.shape) - cost.view(u.shape)


def _winners(padded: Tensor, costs: Tensor) -> Tensor:
    """The winning tap at each point. Of taps that tie, the cheapest wins, then the centre, then the first."""
    stencil = costs.shape[2:]
    orientations, height, width = (padded.shape[2 + axis] - stencil[axis] + 1 for axis in range(3))
    taps = list(itertools.product(*map(range, stencil)))

    def attempt(tap: int) -> tuple[Tensor, Tensor]:
        a, i, j = taps[tap]
        cost = costs[:, :, a, i, j, None, None]
        return padded[:, :, a : a + orientations, i : i + height, j : j + width] - cost, cost

    best, best_cost = attempt(len(taps) // 2)
    winner = torch.full_like(best, len(taps) // 2, dtype=torch.long)
    for tap in range(len(taps)):
        value, cost = attempt(tap)
        wins = ((value > best) | ((value == best) & (cost < best_cost)) | value.isnan()) & (cost != math.inf)
        best, best_cost = torch.where(wins, value, best), torch.where(wins, cost, best_cost)
        winner = winner.masked_fill(wins, tap)
    return winner


def correlate(u: Tensor, table: Tensor, padding: tuple[int, int]) -> Tensor:
    """One 2D convolution over channels × orientations, whose weights are zero outside the stencil's band."""
    orientations, out_channels, fan_in, depth = table.shape[:4]
    o, a, source = _grid(u.device, orientations, depth, orientations)
    band = ((o + a - depth // 2) % orientations == source)[:, None, None, :, :, None, None]
    dense = (table.unsqueeze(4) * band).sum(3).transpose(0, 1).flatten(2, 3).flatten(0, 1)
    out = functional.conv2d(u.flatten(1, 2), dense, padding=padding, groups=u.shape[1] // fan_in)
    return out.unflatten(1, (out_channels, orientations))


def _grid(device: torch.device, *sizes: int) -> list[Tensor]:
    """An index for each axis, shaped to broadcast against the others."""
    return [torch.arange(size, device=device).view(-1, *[1] * (len(sizes) - 1 - i)) for i, size in enumerate(sizes)]
