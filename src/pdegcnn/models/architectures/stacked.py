"""The paper's two architectures: a lift, `model.depth` − 2 blocks, and a head."""

from collections import OrderedDict

from torch import nn

from pdegcnn.models.architectures.registry import register_architecture
from pdegcnn.models.body import build_body
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.pooling import MeanAndMax, Resample, RingMeans

_TAIL_SIZE = 5  # the side of the grid, or the number of rings, that a classifier's linear layer reads


@register_architecture("segmenter")
def segmenter(in_channels: int, out_channels: int, layer: LayerFactory, spec: ModelSpec) -> nn.Sequential:
    """A lift, blocks, a projection and a 1×1 convolution. With model.pooling it is U-shaped."""
    stem = layer.lift(in_channels, spec.stem_width or spec.width)
    blocks, width = build_body(spec, layer, "same", u_shaped=True)
    head = nn.Sequential(layer.projection(), layer.linear(width, out_channels, bias=spec.head_bias))
    return nn.Sequential(OrderedDict(stem=stem, blocks=blocks, head=head))


@register_architecture("classifier")
def classifier(in_channels: int, out_channels: int, layer: LayerFactory, spec: ModelSpec) -> nn.Sequential:
    """A lift, blocks, a projection, the pooling that model.tail names, and a linear layer."""
    # Unpadded convolutions would leave nothing of a grid that is also downsampled.
    padding: Padding = "same" if spec.pooling or spec.padded else "valid"
    stem = layer.lift(in_channels, spec.stem_width or spec.width, padding="valid")
    blocks, width = build_body(spec, layer, padding, u_shaped=False)
    projection = layer.projection()
    pooling, features_per_channel = {
        "grid": ([Resample(_TAIL_SIZE, axes=spec.dimensions), projection], _TAIL_SIZE**spec.dimensions),
        "rings": ([projection, RingMeans(_TAIL_SIZE)], _TAIL_SIZE),
        "pooled": ([projection, MeanAndMax()], 2),
    }[spec.tail]
    linear = nn.Linear(width * features_per_channel, out_channels)
    head = nn.Sequential(*pooling, nn.Flatten(), nn.Dropout(spec.dropout), linear)
    return nn.Sequential(OrderedDict(stem=stem, blocks=blocks, head=head))
