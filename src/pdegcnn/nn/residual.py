"""A skip around a block."""

from torch import Tensor, nn


class Residual(nn.Module):
    """u + block(u). If the block shrinks the image, as an unpadded convolution does, the middle of u is added."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, u: Tensor) -> Tensor:
        return self.add(u, self.block(u))

    @staticmethod
    def add(u: Tensor, change: Tensor) -> Tensor:
        height, width = change.shape[-2:]
        if u.shape[-2:] != (height, width):
            top, left = (u.shape[-2] - height) // 2, (u.shape[-1] - width) // 2
            u = u[..., top : top + height, left : left + width]
        return u + change
