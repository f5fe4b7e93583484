"""A skip connection around a block."""

from torch import Tensor, nn


class Residual(nn.Module):
    """Computes u + block(u). If the block shrinks the image, as an unpadded convolution does, u is centre-cropped."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, u: Tensor) -> Tensor:
        return self.add(u, self.block(u))

    def add(self, u: Tensor, change: Tensor) -> Tensor:
        """Combines the block's input u with its output `change`. Subclasses override this, and not `forward`."""
        for axis in range(2, u.dim()):
            if u.shape[axis] != change.shape[axis]:
                u = u.narrow(axis, (u.shape[axis] - change.shape[axis]) // 2, change.shape[axis])
        return u + change
