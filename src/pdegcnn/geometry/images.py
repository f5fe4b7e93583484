"""Images rotated and resized about their centres."""

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.geometry import se2


def rotate(images: Tensor, degrees: Tensor) -> Tensor:
    """Turn images [B, C, H, W] by degrees [B] from +x toward +y, bilinearly, with zeros where the corners were."""
    height, width = images.shape[-2:]
    y, x = (torch.arange(extent).to(images) - (extent - 1) / 2 for extent in (height, width))
    x, y = se2.rotate(x, y[:, None], -torch.deg2rad(degrees.to(images))[:, None, None])
    return functional.grid_sample(images, torch.stack((2 * x / width, 2 * y / height), -1), align_corners=False)


def resize(images: Tensor, height: int, width: int) -> Tensor:
    if images.shape[-2:] == (height, width):
        return images
    return functional.interpolate(images, (height, width), mode="bilinear", antialias=True)
