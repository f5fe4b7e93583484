"""A pdegcnn plugin: a densely connected architecture, for any layer, in 2D and 3D."""

import torch
from torch import Tensor, nn

import pdegcnn


@pdegcnn.register_architecture("dense")
class Dense(nn.Module):
    """Each block reads the lift and all the blocks before it, and adds `growth` channels."""

    def __init__(self, in_channels: int, out_channels: int, layer, growth: int = 4, blocks: int = 4) -> None:
        super().__init__()
        self.stem = layer.lift(in_channels, growth)
        self.blocks = nn.ModuleList(layer(growth * (index + 1), growth) for index in range(blocks))
        self.head = nn.Sequential(layer.projection(), layer.linear(growth * (blocks + 1), out_channels))

    def forward(self, images: Tensor) -> Tensor:
        u = self.stem(images)
        for block in self.blocks:
            u = torch.cat((u, block(u)), 1)
        return self.head(u)
