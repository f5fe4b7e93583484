"""Measures how far a network is from commuting with rotations."""

import math

import torch
from torch import Tensor, nn

from pdegcnn.geometry.images import rotate


@torch.no_grad()
def equivariance_error(model: nn.Module, images: Tensor, angle: float) -> float:
    """Return ‖model(R·images) − R·model(images)‖ / ‖model(images)‖, where R rotates by `angle` degrees.

    The rotation goes from +x toward +y, and for a volume is about its depth axis. An output [B, C, H, W] is expected to
    rotate with the image, and an output [B, classes] to stay the same. The model is run in eval mode.

    Multiples of 90° permute the pixels, and are measured on the whole image. Other angles interpolate and lose the
    corners, so they are measured on a central disc whose diameter is three quarters of the image.
    """
    if images.dim() not in (4, 5):
        raise ValueError(f"images must be [B, C, H, W] or [B, C, D, H, W], not {list(images.shape)}")
    if not math.isfinite(angle):
        raise ValueError(f"angle must be finite, not {angle}")
    exact = angle % 90 == 0

    def rotated(planes: Tensor) -> Tensor:
        if exact:
            return planes.rot90(-int(angle // 90), (-2, -1))
        return rotate(planes.flatten(1, -3), torch.full((len(planes),), angle)).view(planes.shape)

    modes = {module: module.training for module in model.modules()}
    try:
        expected, found = model.eval()(images), model(rotated(images))
    finally:
        for module, training in modes.items():
            module.training = training
    if expected.dim() not in (2, images.dim()):
        raise ValueError(f"the model must give [B, C, H, W] or [B, classes], not {list(expected.shape)}")
    if expected.dim() > 2:
        expected = rotated(expected)
        if not exact:
            y, x = (torch.arange(extent).to(expected) - (extent - 1) / 2 for extent in expected.shape[-2:])
            disc = torch.hypot(y[:, None], x) <= 0.375 * min(expected.shape[-2:])
            expected, found = expected * disc, found * disc
    return float((found - expected).double().norm() / expected.double().norm().clamp(min=1e-300))
