"""A skip around a block."""

from torch import Tensor, nn


class Residual(nn.Module):
    """u + block(u). If the block shrinks the image, as an unpadded convolution does, the middle of u is added."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, u: Tensor) -> Tensor:
        return self.add(u, self.block(u))

    def add(self, u: Tensor, change: Tensor) -> Tensor:
        for axis in range(2, u.dim()):
            if u.shape[axis] != change.shape[axis]:
                u = u.narrow(axis, (u.shape[axis] - change.shape[axis]) // 2, change.shape[axis])
        return u + change
