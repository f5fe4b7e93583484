"""Images and volumes, rotated and resized about their centres."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.geometry import se2


def rotate(images: Tensor, degrees: Tensor) -> Tensor:
    """Rotates images [B, C, H, W] by degrees [B] from +x toward +y, bilinearly, and fills the corners with zeros."""
    height, width = images.shape[-2:]
    y, x = (torch.arange(extent).to(images) - (extent - 1) / 2 for extent in (height, width))
    x, y = se2.rotate(x, y[:, None], -torch.deg2rad(degrees.to(images))[:, None, None])
    return functional.grid_sample(images, torch.stack((2 * x / width, 2 * y / height), -1), align_corners=False)


def warp(images: Tensor, matrix: Tensor, size: Sequence[int] | None = None, outside: str = "zeros") -> Tensor:
    """Resamples images as out(p) = images(matrix · p) on a grid of `size`, with p = (x, y[, z]) from the centre."""
    size = list(size or images.shape[2:])
    extents, into = (torch.tensor(shape[::-1], dtype=torch.float64) for shape in (list(images.shape[2:]), size))
    affine = functional.pad(matrix.double() * into / extents[:, None], (0, 1)).to(images)
    grid = functional.affine_grid(affine.expand(len(images), -1, -1), [len(images), 1, *size], align_corners=False)
    return functional.grid_sample(images, grid, padding_mode=outside, align_corners=False)


def crop(u: Tensor, box: Iterable[slice]) -> Tensor:
    """Returns a view of u, with one slice of `box` for each of its last axes."""
    index: Any = (..., *box)
    return u[index]


def resize(images: Tensor, *size: int) -> Tensor:
    """Resizes images [B, C, H, W] or volumes [B, C, D, H, W] to `size`, linearly and with antialiasing."""
    if images.shape[2:] == size:
        return images
    if len(size) == 2:
        return functional.interpolate(images, size, mode="bilinear", antialias=True)
    rows = resize(images.flatten(1, 2), *size[1:]).unflatten(1, images.shape[1:3]).flatten(3)
    return resize(rows, size[0], rows.shape[3]).unflatten(3, size[1:])


def transform_labels(labels: Tensor, how: Callable[[Tensor], Tensor]) -> Tensor:
    """Applies the interpolating transform `how` to a label map [1, ...].

    Each class's mask is interpolated and the largest value wins, since nearest neighbours would fray thin lines.
    """
    first, *others = labels.unique()
    best = how((labels == first).float())
    moved = first.expand(best.shape)
    for value in others:
        share = how((labels == value).float())
        moved, best = torch.where(share > best, value, moved), torch.maximum(share, best)
    return moved.contiguous()
