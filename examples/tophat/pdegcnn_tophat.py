"""A pdegcnn plugin: the top-hat transforms of mathematical morphology, with learned structuring elements."""

import torch
from torch import Tensor, nn

import pdegcnn
from pdegcnn import ops
from pdegcnn.nn import Convection, MixNorm


@pdegcnn.register_layer("tophat", space="m2")
class TopHat(nn.Module):
    """Convection, then a mix of the channels and their white and black top-hat transforms.

    An opening removes the peaks that its kernel does not fit into, so u − opening(u) is just those peaks, and
    closing(u) − u is the valleys. That is the classical way to pick out thin vessels.
    """

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int = 5, alpha: float = 0.65) -> None:
        super().__init__()
        self.kernel_size, self.alpha = kernel_size, alpha
        self.convection = Convection(in_channels)
        self.log_metric = nn.Parameter(torch.randn(in_channels, 3) / 2 - 1)
        self.mix = MixNorm(3 * in_channels, out_channels)

    def forward(self, u: Tensor) -> Tensor:
        u = self.convection(u)
        kernel = self.log_metric.exp(), self.kernel_size, self.alpha
        opening = ops.dilation(ops.erosion(u, *kernel), *kernel)
        closing = ops.erosion(ops.dilation(u, *kernel), *kernel)
        return self.mix(torch.cat((u, u - opening, closing - u), 1))
