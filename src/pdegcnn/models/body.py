"""The blocks of the built-in architectures, with what comes between them: skips, coarser grids and dropout."""

import itertools
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from pdegcnn.common.schema import show
from pdegcnn.errors import InputError
from pdegcnn.layers.blocks import shrinks_without_padding
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.roles import mark_as_block
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.pooling import ChannelDropout, Resample
from pdegcnn.nn.pyramid import Coarse, Halve
from pdegcnn.nn.residual import Residual

_DROPOUTS = {"r2": nn.Dropout2d, "m2": nn.Dropout3d, "r3": nn.Dropout3d, "m3": ChannelDropout}


def build_body(spec: ModelSpec, layer: LayerFactory, padding: Padding, u_shaped: bool) -> tuple[nn.Sequential, int]:
    """Return the `model.depth` − 2 blocks, and the number of channels that they give.

    `model.pooling` puts blocks on coarser grids. A U-shaped body upsamples each coarser grid again and adds it to the
    one that it came from. Any other body only downsamples.
    """
    levels, width = _levels(spec, u_shaped), spec.stem_width or spec.width
    modules: dict[str, nn.Module] = {}
    finer_grids: list[tuple[dict[str, nn.Module], int]] = []  # the modules so far on each, and their width
    for number in range(1, spec.depth - 1):
        previous, level, following = levels[number - 1 : number + 2]
        if level > previous and u_shaped:
            finer_grids.append((modules, width))
            modules = {}
        elif level > previous:
            modules[f"halve{number}"] = Halve(spec.dimensions)

        if following < level:
            out_width = finer_grids[-1][1]
        elif number == spec.depth - 2:
            out_width = spec.final_width
        else:
            out_width = spec.width
        modules |= _block(spec, layer, number, width, out_width, padding)
        width = out_width

        if following < level:
            finer_modules, _ = finer_grids.pop()
            modules = finer_modules | {f"coarse{level}": Coarse(spec.dimensions, modules)}
    return nn.Sequential(OrderedDict(modules)), width


def _levels(spec: ModelSpec, u_shaped: bool) -> list[int]:
    """Return how often the grid is halved for the stem, for each block, and for the head."""
    pooling = spec.pooling or [0]
    path = [0, *pooling, 0] if u_shaped else [0, *pooling]
    steps = [after - before for before, after in itertools.pairwise(path) if after != before]
    allowed_steps = {1, -1} if u_shaped else {1}
    if steps != sorted(steps, reverse=True) or not set(steps) <= allowed_steps:
        example = "and then fall back, as in [1,2,2,1]" if u_shaped else "as in [1,2]"
        raise InputError(f"model.pooling={show(spec.pooling)} must rise from 0 in steps of 1, {example}.")
    blocks = _fit_to_depth(pooling, spec.depth - 2)
    return [0, *blocks, 0 if u_shaped else blocks[-1]]


def _fit_to_depth(pooling: list[int], count: int) -> list[int]:
    """Stretch or shorten `pooling` to `count` blocks.

    Extra blocks are spread evenly. To shorten it, blocks that repeat a grid are removed first, from the finest grid on,
    so that the receptive field stays large for as long as possible.
    """
    levels = list(pooling)
    while len(levels) > count:
        previous = [0, *levels]
        repeats = [index for index, level in enumerate(levels) if level in (0, previous[index])]
        removed = min(repeats, key=lambda index: levels[index]) if repeats else levels.index(max(levels))
        del levels[removed]
    return [levels[(2 * index + 1) * len(levels) // (2 * count)] for index in range(count)]


def needs_padding(spec: ModelSpec, size: int) -> bool:
    """Return whether a classifier's unpadded convolutions would shrink an image with sides of `size` to nothing."""
    is_unpadded = spec.architecture_name == "classifier" and not spec.pooling and not spec.network
    if not is_unpadded or not shrinks_without_padding(spec.layer):
        return False
    size -= spec.stem_size - 1
    for number in range(1, spec.depth - 1):
        if not _is_listed(number, spec.pointwise, spec.depth):
            size -= spec.kernel_size - 1
        if size < 1:
            return True
        if _is_listed(number, spec.resample_after, spec.depth):
            size = spec.resample_size
    return False


def _is_listed(number: int, blocks: list[int], depth: int) -> bool:
    """Return whether a list names this block. It counts from 1 at the first block, or from −1 at the last."""
    return number in blocks or number - (depth - 1) in blocks


def _block(
    spec: ModelSpec, layer: LayerFactory, number: int, in_channels: int, out_channels: int, padding: Padding
) -> dict[str, nn.Module]:
    """Return one block and the modules around it, under their names in the state dict."""
    settings: dict[str, Any] = {"padding": padding}
    if _is_listed(number, spec.pointwise, spec.depth):
        settings["kernel_size"] = 1
    block = layer.block(in_channels, out_channels, **settings)
    if in_channels == out_channels and spec.skips:
        block = _with_skip(block)

    modules = {}
    if pose := layer.pose(in_channels):
        modules[f"pose{number}"] = pose
    modules[f"block{number}"] = block
    if activation := layer.activation():
        modules[f"activation{number}"] = activation
    if _is_listed(number, spec.resample_after, spec.depth):
        modules[f"resample{number}"] = Resample(spec.resample_size, spec.tail != "grid", spec.dimensions)
    if _is_listed(number, spec.dropout_after, spec.depth):
        modules[f"dropout{number}"] = _DROPOUTS[layer.space](spec.dropout)
    return modules


@torch.no_grad()
def _with_skip(block: nn.Module) -> nn.Module:
    """Return u + block(u). The block's last normalisation starts at half its gain, which keeps a deep sum small."""
    norms = [module for module in block.modules() if isinstance(module, nn.BatchNorm2d | nn.BatchNorm3d)]
    if norms and norms[-1].affine:
        norms[-1].weight.mul_(0.5)
    return mark_as_block(Residual(block))
