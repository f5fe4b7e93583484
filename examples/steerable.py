"""A pdegcnn plugin: the steerable convolution of e2cnn (Weiler and Cesa 2019). It needs `pip install e2cnn`."""

import warnings

from e2cnn import gspaces
from e2cnn.nn import FieldType, R2Conv
from torch import Tensor, nn

import pdegcnn
from pdegcnn.nn import BatchNorm

warnings.filterwarnings("ignore", "indexing with dtype torch.uint8", module="e2cnn")


class _Filters(R2Conv):
    def train(self, mode: bool = True) -> "_Filters":
        """In eval mode R2Conv would keep its filters as buffers, and weights would load in only one of the modes."""
        return self


@pdegcnn.register_layer("steerable", space="m2")
class Steerable(nn.Module):
    """A steerable convolution between regular fields, batch normalisation and ReLU.

    A channel's orientations are one regular field. e2cnn's y axis points up and ours down, so they run the other way.
    """

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int = 5, orientations: int = 8) -> None:
        super().__init__()
        space = gspaces.Rot2dOnR2(orientations)
        fields = (FieldType(space, [space.regular_repr] * count) for count in (in_channels, out_channels))
        self.filters, self.norm = _Filters(*fields, kernel_size, bias=False), BatchNorm(out_channels)

    def forward(self, u: Tensor) -> Tensor:
        filters, orientations = self.filters.expand_parameters()[0], u.shape[2]
        filters = filters.unflatten(1, (-1, orientations)).unflatten(0, (-1, orientations)).flip(1, 3)
        padded = nn.functional.pad(u.flatten(1, 2), [filters.shape[-1] // 2] * 4, "replicate")
        out = nn.functional.conv2d(padded, filters.flatten(2, 3).flatten(0, 1))
        return self.norm(out.unflatten(1, (-1, orientations))).relu()
