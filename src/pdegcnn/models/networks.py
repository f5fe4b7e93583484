"""One builder for each task: a stem, depth − 2 blocks of a registered layer, and a head."""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from pdegcnn._schema import show
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.layers.blocks import plain_convolution
from pdegcnn.layers.plugins import find_layer
from pdegcnn.layers.registry import Layer
from pdegcnn.models.inputs import normalize
from pdegcnn.models.outside import Outside
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn import BatchNorm, CakeLift, Convection, Lift, MixNorm, Projection
from pdegcnn.nn.chain import chain
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.pooling import Resample, RingMeans
from pdegcnn.nn.residual import Residual

_TAIL_SIZE = 5  # the side of the grid, or the number of rings, that a classifier reads
_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU}
_RADIANS_PER_PIXEL = 0.3


class Network(nn.Module):
    """Images [B, C, H, W] in [0, 1] → logits: [B, outputs, H, W] for segmentation, [B, classes] for classification."""

    def __init__(self, spec: ModelSpec, stem: nn.Module, blocks: nn.Sequential, head: nn.Module) -> None:
        super().__init__()
        self.spec, self.stem, self.blocks, self.head = spec, stem, blocks, head

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4 or images.shape[1] != self.spec.in_channels:
            raise ValueError(f"images must be [B, {self.spec.in_channels}, H, W], not {list(images.shape)}")
        if not images.is_floating_point():
            raise TypeError(f"images must be floating point, in [0, 1], not {images.dtype}")
        return chain(normalize(images, self.spec), self.stem, self.blocks, self.head)


def assemble(spec: ModelSpec) -> Network:
    if spec.input_mix and len(spec.input_mix) != spec.in_channels:
        raise InputError(f"model.input_mix needs a share for each of {spec.in_channels} channels: {spec.input_mix}.")
    if spec.network is not None:
        return Network(spec, nn.Identity(), nn.Sequential(Outside(spec)), nn.Identity())
    return {"segmenter": _segmenter, "classifier": _classifier, "lenet5": _lenet5}[spec.architecture](spec)


def check_runs(network: Network, size: int) -> None:
    """Refuse a network that cannot map size × size images to logits, before any time is spent on it."""
    spec = network.spec
    expected = (2, spec.outputs, size, size) if spec.task == "segmentation" else (2, spec.classes)
    described = f"The {spec.architecture} with model.layer={spec.layer} and model.depth={spec.depth}"
    if spec.network is not None:
        described = f"model.network={show(spec.network)}"
    training = network.training
    try:
        with torch.no_grad():
            shape = tuple(network.eval()(torch.zeros(2, spec.in_channels, size, size)).shape)
    except RunError:  # the backend's, and no fault of the network
        raise
    except Exception as error:  # a plugin may raise anything
        raise InputError(f"{described} fails on images of {size}×{size}. {summarize(error)}") from error
    finally:
        network.train(training)
    if shape != expected:
        raise InputError(f"{described} gives logits of shape {list(shape)}, not {list(expected)}.")


def _segmenter(spec: ModelSpec) -> Network:
    layer = find_layer(spec.layer)
    stem, blocks = _stem(spec, layer, "same"), _blocks(spec, layer, "same")
    head = nn.Sequential(_projection(spec, layer), nn.Conv2d(spec.final_width, spec.outputs, 1, bias=spec.head_bias))
    return Network(spec, stem, blocks, head)


def _classifier(spec: ModelSpec) -> Network:
    layer = find_layer(spec.layer)
    stem, blocks = _stem(spec, layer, "valid"), _blocks(spec, layer, "valid")
    if spec.tail == "grid":
        pooling, points = [Resample(_TAIL_SIZE), _projection(spec, layer)], _TAIL_SIZE**2
    else:
        pooling, points = [_projection(spec, layer), RingMeans(_TAIL_SIZE)], _TAIL_SIZE
    linear = nn.Linear(spec.final_width * points, spec.classes)
    return Network(spec, stem, blocks, nn.Sequential(*pooling, nn.Flatten(), nn.Dropout(spec.dropout), linear))


def _lenet5(spec: ModelSpec) -> Network:
    """The paper's baseline for 28×28 digits. Its layout is fixed."""

    def stage(in_channels: int, out_channels: int) -> nn.Sequential:
        return nn.Sequential(nn.Conv2d(in_channels, out_channels, 5), nn.Tanh(), nn.MaxPool2d(2))

    stem, blocks = stage(spec.stem_channels, 6), nn.Sequential(OrderedDict(block1=stage(6, 16)))
    hidden = [nn.Linear(256, 120), nn.Tanh(), nn.Dropout(spec.dropout), nn.Linear(120, 84), nn.Tanh()]
    return Network(spec, stem, blocks, nn.Sequential(nn.Flatten(), *hidden, nn.Linear(84, spec.classes)))


def _stem(spec: ModelSpec, layer: Layer, padding: Padding) -> nn.Sequential:
    width = spec.stem_width or spec.width
    modules: list[nn.Module]
    if layer.space == "r2":
        if spec.lift != "learned":
            raise InputError(f"model.lift={spec.lift} needs a layer on M₂, but '{layer.name}' is on ℝ².")
        modules = [plain_convolution(spec.stem_channels, width, spec.stem_size, padding), nn.BatchNorm2d(width)]
    elif spec.lift == "cake":
        modules = [CakeLift(spec.stem_size, spec.orientations, padding), MixNorm(spec.stem_channels, width)]
    else:
        modules = [Lift(spec.stem_channels, width, spec.stem_size, spec.orientations, padding), BatchNorm(width)]
    modules += [nn.ReLU(inplace=True)] if spec.stem_relu else []
    return nn.Sequential(*modules)


def _blocks(spec: ModelSpec, layer: Layer, padding: Padding) -> nn.Sequential:
    count = spec.depth - 2
    widths = [spec.stem_width or spec.width, *[spec.width] * (count - 1), spec.final_width]
    modules: OrderedDict[str, nn.Module] = OrderedDict()
    for number in range(1, count + 1):
        names = {number, number - count - 1}
        settings = {
            "kernel_size": 1 if names & set(spec.pointwise) else spec.kernel_size,
            "alpha": spec.alpha,
            "orientations": spec.orientations,
            "padding": padding,
        }
        block = layer.build(widths[number - 1], widths[number], settings, spec.options)
        _stir(block, spec.initial_velocity)
        modules[f"block{number}"] = _skipped(block) if spec.skips and widths[number - 1] == widths[number] else block
        if spec.activation != "none":
            modules[f"activation{number}"] = _ACTIVATIONS[spec.activation]()
        if names & set(spec.resample_after):
            modules[f"resample{number}"] = Resample(spec.resample_size, centred=spec.tail == "rings")
        if names & set(spec.dropout_after):
            modules[f"dropout{number}"] = (nn.Dropout3d if layer.space == "m2" else nn.Dropout2d)(spec.dropout)
    return nn.Sequential(modules)


@torch.no_grad()
def _stir(block: nn.Module, pixels: float) -> None:
    """Channels that start by moving apart see their neighbours from the first step on."""
    for term in block.modules():
        if isinstance(term, Convection) and pixels:
            term.velocity.uniform_(-pixels, pixels)[:, 2:] *= _RADIANS_PER_PIXEL


@torch.no_grad()
def _skipped(block: nn.Module) -> Residual:
    """The block's last normalisation starts at half its gain, so that a deep sum stays near its first term."""
    norms = [module for module in block.modules() if isinstance(module, nn.BatchNorm2d | nn.BatchNorm3d)]
    if norms and norms[-1].affine:
        norms[-1].weight.mul_(0.5)
    return Residual(block)


def _projection(spec: ModelSpec, layer: Layer) -> nn.Module:
    return Projection("mean" if spec.projection == "mean" else "max") if layer.space == "m2" else nn.Identity()
