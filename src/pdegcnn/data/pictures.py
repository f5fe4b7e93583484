"""Tensors as pictures, and pictures as files."""

from pathlib import Path

import torch
from PIL import Image, PngImagePlugin
from torch import Tensor

from pdegcnn._files import atomic

# In the PNGs that we write, so that a later run can tell them from the user's own files.
MARK = {"Software": "pdegcnn"}


def to_picture(image: Tensor) -> Image.Image:
    """[C, H, W] in [0, 1]. Anything but three channels is shown as their mean, in grey."""
    shown = image.movedim(0, -1) if len(image) == 3 else image.float().mean(0)
    return Image.fromarray((shown * 255).round_().clamp_(0, 255).byte().contiguous().numpy())


def overlay(image: Tensor, mask: Tensor) -> Image.Image:
    """The image [C, H, W], with the mask [H, W] in translucent cyan."""
    picture = to_picture(image).convert("RGB")
    picture.paste((0, 255, 255), mask=Image.fromarray((mask.to(torch.uint8) * 170).numpy()))
    return picture


def save_png(picture: Image.Image, path: Path) -> None:
    info = PngImagePlugin.PngInfo()
    for key, value in MARK.items():
        info.add_text(key, value)
    with atomic(path) as temporary:
        picture.save(temporary, "PNG", compress_level=3, pnginfo=info)
