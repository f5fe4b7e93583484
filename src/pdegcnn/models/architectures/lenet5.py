"""The paper's baseline for digits."""

from collections import OrderedDict

from torch import nn

from pdegcnn.models.architectures.registry import register_architecture
from pdegcnn.models.roles import mark_as_block, mark_as_stem
from pdegcnn.nn.plain import Conv2d


@register_architecture("lenet5")
def lenet5(in_channels: int, out_channels: int, dropout: float) -> nn.Sequential:
    """LeNet5, for 28×28 images. Its layout is fixed."""
    stem = mark_as_stem(_stage(in_channels, 6))
    blocks = nn.Sequential(OrderedDict(block1=mark_as_block(_stage(6, 16))))
    hidden = [nn.Linear(256, 120), nn.Tanh(), nn.Dropout(dropout), nn.Linear(120, 84), nn.Tanh()]
    head = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(84, out_channels))
    return nn.Sequential(OrderedDict(stem=stem, blocks=blocks, head=head))


def _stage(in_channels: int, out_channels: int) -> nn.Sequential:
    return nn.Sequential(Conv2d(in_channels, out_channels, 5), nn.Tanh(), nn.MaxPool2d(2))
