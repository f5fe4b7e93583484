"""A network's blocks, with what comes between them: skips, activations, coarser grids and dropout."""

import itertools
from collections import OrderedDict

import torch
from torch import nn

from pdegcnn.common.schema import show
from pdegcnn.errors import InputError
from pdegcnn.layers.registry import find_layer
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn import Convection
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.pooling import ChannelDropout, Resample
from pdegcnn.nn.pyramid import Coarse, Halve
from pdegcnn.nn.residual import Residual

_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU}
_DROPOUTS = {"r2": nn.Dropout2d, "m2": nn.Dropout3d, "r3": nn.Dropout3d, "m3": ChannelDropout}
_RADIANS_PER_PIXEL = 0.3


def build_body(spec: ModelSpec, padding: Padding) -> tuple[nn.Sequential, int]:
    """The blocks, and how many channels they give. A segmenter adds each coarser grid to the one that it came from."""
    levels, width = _levels(spec), spec.stem_width or spec.width
    modules: dict[str, nn.Module] = {}
    finer: list[tuple[dict[str, nn.Module], int]] = []  # the modules so far on each finer grid, and their width
    for number in range(1, spec.depth - 1):
        previous, level, following = levels[number - 1 : number + 2]
        if level > previous and spec.dense:
            finer.append((modules, width))
            modules = {}
        elif level > previous:
            modules[f"halve{number}"] = Halve(spec.dimensions)
        out = finer[-1][1] if following < level else spec.final_width if number == spec.depth - 2 else spec.width
        modules |= _block(spec, number, width, out, padding)
        if following < level:
            modules = finer.pop()[0] | {f"coarse{level}": Coarse(spec.dimensions, modules)}
        width = out
    return nn.Sequential(OrderedDict(modules)), width


def _levels(spec: ModelSpec) -> list[int]:
    """How often the grid is halved for the stem, for each block, and for the head."""
    shape, returns = spec.pooling or [0], spec.dense
    steps = [after - before for before, after in itertools.pairwise([0, *shape, *[0] * returns]) if after != before]
    if steps != sorted(steps, reverse=True) or not set(steps) <= ({1, -1} if returns else {1}):
        way = "and then fall back, as in [1,2,2,1]" if returns else "as in [1,2]"
        raise InputError(f"model.pooling={show(spec.pooling)} must rise from 0 in steps of 1, {way}.")
    inner = _fitted(shape, spec.depth - 2)
    return [0, *inner, 0 if returns else inner[-1]]


def _fitted(shape: list[int], count: int) -> list[int]:
    """The same rise and fall over `count` blocks.

    More blocks are spread evenly. With fewer, those go first that repeat a grid, from the finest on, so the network
    keeps its reach for as long as it can.
    """
    levels = list(shape)
    while len(levels) > count:
        before = [0, *levels]
        spare = [place for place, level in enumerate(levels) if level in (0, before[place])]
        del levels[min(spare, key=levels.__getitem__) if spare else levels.index(max(levels))]
    return [levels[(2 * place + 1) * len(levels) // (2 * count)] for place in range(count)]


def leaves_nothing(spec: ModelSpec, size: int) -> bool:
    """Whether a classifier's unpadded convolutions would use up an image with sides of `size`."""
    if spec.architecture != "classifier" or spec.layer not in ("cnn", "gcnn") or spec.pooling or spec.network:
        return False
    size -= spec.stem_size - 1
    for number in range(1, spec.depth - 1):
        names = {number, number - spec.depth + 1}
        size -= 0 if names & set(spec.pointwise) else spec.kernel_size - 1
        if size < 1:
            return True
        size = spec.resample_size if names & set(spec.resample_after) else size
    return False


def _block(spec: ModelSpec, number: int, width: int, out: int, padding: Padding) -> dict[str, nn.Module]:
    layer, names = find_layer(spec.layer), {number, number - spec.depth + 1}
    space = layer.space(spec.dimensions)
    settings = {
        "kernel_size": 1 if names & set(spec.pointwise) else spec.kernel_size,
        "alpha": spec.alpha,
        "orientations": spec.orientations,
        "padding": padding,
    }
    block = layer.build(space, width, out, settings, spec.options)
    _initialize_velocities(block, spec.initial_velocity)
    modules = {f"block{number}": _skipped(block) if spec.skips and width == out else block}
    if spec.activation != "none":
        modules[f"activation{number}"] = _ACTIVATIONS[spec.activation]()
    if names & set(spec.resample_after):
        modules[f"resample{number}"] = Resample(spec.resample_size, spec.tail != "grid", spec.dimensions)
    if names & set(spec.dropout_after):
        modules[f"dropout{number}"] = _DROPOUTS[space](spec.dropout)
    return modules


@torch.no_grad()
def _initialize_velocities(block: nn.Module, pixels: float) -> None:
    """Channels that start by moving apart see their neighbours from the first step on."""
    for term in block.modules():
        if isinstance(term, Convection) and pixels:
            term.velocity.uniform_(-pixels, pixels)[:, 2:] *= _RADIANS_PER_PIXEL if term.space == "m2" else 1


@torch.no_grad()
def _skipped(block: nn.Module) -> nn.Module:
    """The block's last normalisation starts at half its gain, so that a deep sum stays near its first term."""
    norms = [module for module in block.modules() if isinstance(module, nn.BatchNorm2d | nn.BatchNorm3d)]
    if norms and norms[-1].affine:
        norms[-1].weight.mul_(0.5)
    return Residual(block)


def named_blocks(body: nn.Module) -> dict[str, nn.Module]:
    """block1, block2 and so on, on whichever grid they are."""
    found = {path.rpartition(".")[2]: module for path, module in reversed(list(body.named_modules()))}
    return {name: found[name] for number in range(1, len(found)) if (name := f"block{number}") in found}
