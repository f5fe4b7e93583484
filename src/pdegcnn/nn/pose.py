"""A learned pose, which lets a network give up equivariance where all its images lie the same way."""

import torch
from torch import Tensor, nn


class LearnedPose(nn.Module):
    """Maps orientation scores u [B, C, O, ...] to (1 + gain) · u + bias, with a gain and a bias [C, O].

    Both start at 0, and weight decay pulls them back there. So the network starts equivariant, and tells one
    orientation from another only as far as the data asks.
    """

    def __init__(self, channels: int, orientations: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.zeros(channels, orientations))
        self.bias = nn.Parameter(torch.zeros(channels, orientations))

    def forward(self, u: Tensor) -> Tensor:
        if u.dim() < 5 or u.shape[1:3] != self.gain.shape:
            channels, orientations = self.gain.shape
            raise ValueError(f"the input must be [B, {channels}, {orientations}, ...], not {list(u.shape)}")
        shape = *self.gain.shape, *[1] * (u.dim() - 3)
        return torch.addcmul(self.bias.view(shape), u, (1 + self.gain).view(shape)).to(u.dtype)
