"""Converts between arrays of pixels, tensors and Pillow images."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pdegcnn.geometry.images import resize


def to_tensor(pixels: np.ndarray) -> Tensor:
    """[..., C] as a Reader gives it → float32 [C, ...] in [0, 1]."""
    white = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    return torch.from_numpy(np.moveaxis(pixels, -1, 0).astype(np.float32, order="C")).div_(white)


def to_square(pixels: np.ndarray, size: int, isotropic: tuple[int, ...] | None = None) -> Tensor:
    """[H, W, C] → [C, size, size], as a classifier gets it.

    A volume keeps the proportions that it has at its `isotropic` size, and is padded to a cube with black.
    """
    if pixels.ndim == 3:
        return resize(to_tensor(pixels)[None], size, size)[0]
    shape = isotropic or pixels.shape[:3]
    margins = [min(round(size * (1 - extent / max(shape)) / 2), (size - 1) // 2) for extent in shape]
    inner = resize(to_tensor(pixels)[None], *(size - 2 * margin for margin in margins))[0]
    return torch.nn.functional.pad(inner, [margin for margin in reversed(margins) for _ in range(2)])


def to_pil(image: Tensor) -> Image.Image:
    """[C, H, W] in [0, 1]. Anything but three channels is shown as their mean, in grey."""
    shown = image.movedim(0, -1) if len(image) == 3 else image.float().mean(0)
    return Image.fromarray((shown * 255).round_().clamp_(0, 255).byte().contiguous().numpy())
