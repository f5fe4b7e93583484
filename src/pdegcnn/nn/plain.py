"""torch's own convolutions for the CNN baselines, each run in the fastest way that we have for it."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.ops import dispatch
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.tables import is_autocasting


class Conv2d(nn.Conv2d):
    """An `nn.Conv2d` that converts its input to `channels_last`, and so returns that layout.

    In float32 on the CPU, kernels of 5×5 and more instead train in the default layout, where the Winograd kernel of
    the group convolution takes those of 5×5. The arguments, parameters and state dict are those of `nn.Conv2d`.
    """

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4 or _is_tracing():
            return super().forward(images)
        if not self._trains_in_default_layout(images):
            # Unlike `contiguous`, `to` also marks an image of one channel, so that the result has that layout.
            return super().forward(images.to(memory_format=torch.channels_last))
        if not dispatch.suits_winograd(images, self.weight):  # a stem, which hands its layout on to the blocks
            return super().forward(images)
        out = dispatch.correlate(_pad(self, images.contiguous()), self.weight[None, :, :, None])
        return out if self.bias is None else out + self.bias[:, None, None]

    def _trains_in_default_layout(self, images: Tensor) -> bool:
        if min(self.kernel_size) < 5 or self.stride != (1, 1) or self.dilation != (1, 1):
            return False
        training = dispatch.needs_gradient(self.weight)
        return training and _is_float32_on_cpu(self, images) and backend_for(images) == "cpu"


class Conv3d(nn.Conv3d):
    """An `nn.Conv3d` that always uses oneDNN in float32 on the CPU, where torch picks a slower method for one volume.

    It keeps the default layout, which is faster there than `channels_last_3d`.
    """

    def forward(self, volumes: Tensor) -> Tensor:
        has_onednn = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
        if _is_tracing() or volumes.shape[:-4] != (1,) or not has_onednn or not _is_float32_on_cpu(self, volumes):
            return super().forward(volumes)
        geometry = (0, 0, 0), self.stride, self.dilation, self.groups
        return torch.mkldnn_convolution(_pad(self, volumes), self.weight, self.bias, *geometry)


class Pointwise2d(nn.Conv2d):
    """A 1×1 `nn.Conv2d` that is a matrix product on the CPU. oneDNN would pad a head's few channels to 8 or 16."""

    def __init__(self, in_channels: int, out_channels: int, bias: bool = True) -> None:
        super().__init__(in_channels, out_channels, 1, bias=bias)

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4 or _is_tracing() or not _is_float32_on_cpu(self, images):
            return super().forward(images)
        out = torch.bmm(self.weight.flatten(1).expand(len(images), -1, -1), images.flatten(2))
        out = out if self.bias is None else out + self.bias[:, None]
        return out.unflatten(2, images.shape[2:])


def _is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _is_float32_on_cpu(convolution: Any, u: Tensor) -> bool:
    return u.is_cpu and u.dtype == convolution.weight.dtype == torch.float32 and not is_autocasting(u)


def _pad(convolution: Any, u: Tensor) -> Tensor:
    """Pads u as that convolution's own forward pass would."""
    sides = convolution._reversed_padding_repeated_twice
    mode = "constant" if convolution.padding_mode == "zeros" else convolution.padding_mode
    return functional.pad(u, sides, mode) if any(sides) else u
