"""Your layers. Importing this module registers them."""

import torch

import pdegcnn


@pdegcnn.register_layer("mylab", space="m2")
class Block(torch.nn.Module):
    """Convection and dilation of each channel, then a mix of the channels.

    It maps [B, in_channels, orientations, H, W] to [B, out_channels, orientations, H, W]. The config's model.alpha
    arrives as `alpha`, and model.options.NAME as any other argument.
    """

    def __init__(self, in_channels: int, out_channels: int, alpha: float = 0.65, time: float = 1.0) -> None:
        super().__init__()
        convection = pdegcnn.nn.Convection(in_channels)
        dilation = pdegcnn.nn.Dilation(in_channels, kernel_size=3, alpha=alpha)
        self.pde = pdegcnn.nn.Splitting(convection, dilation, time=time)
        self.mix = pdegcnn.nn.MixNorm(in_channels, out_channels)

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        return self.mix(self.pde(u))
