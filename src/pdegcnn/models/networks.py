"""One builder for each task: a stem, depth − 2 blocks of a registered layer, and a head."""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from pdegcnn.common.schema import show
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.geometry.spaces import SPACES, Space
from pdegcnn.layers.blocks import plain_convolution
from pdegcnn.layers.registry import find_layer
from pdegcnn.models.body import build_body
from pdegcnn.models.external import ExternalNetwork
from pdegcnn.models.inputs import normalize
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn import BatchNorm, CakeLift, Lift, MixNorm, Projection
from pdegcnn.nn.chain import chain
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.pooling import MeanAndMax, Resample, RingMeans

_TAIL_SIZE = 5  # the side of the grid, or the number of rings, that a classifier reads


class Network(nn.Module):
    """Images [B, C, H, W] or volumes [B, C, D, H, W] in [0, 1] → logits, for each point or [B, classes]."""

    def __init__(self, spec: ModelSpec, stem: nn.Module, blocks: nn.Sequential, head: nn.Module) -> None:
        super().__init__()
        self.spec, self.stem, self.blocks, self.head = spec, stem, blocks, head

    def forward(self, images: Tensor) -> Tensor:
        self.check(images)
        if self.spec.statistics == "image" and not self.training and len(images) > 1:
            return torch.cat([self.forward(image[None]) for image in images])
        return chain(normalize(images, self.spec), self.stem, self.blocks, self.head)

    def check(self, images: Tensor) -> None:
        if images.dim() != 2 + self.spec.dimensions or images.shape[1] != self.spec.in_channels:
            axes = ", ".join("DHW"[-self.spec.dimensions :])
            raise ValueError(f"images must be [B, {self.spec.in_channels}, {axes}], not {list(images.shape)}")
        if not images.is_floating_point():
            raise TypeError(f"images must be floating point, in [0, 1], not {images.dtype}")


def build_network(spec: ModelSpec) -> Network:
    if spec.input_mix and len(spec.input_mix) != spec.in_channels:
        raise InputError(f"model.input_mix needs a share for each of {spec.in_channels} channels: {spec.input_mix}.")
    if spec.clear_surround and (spec.dimensions != 2 or not spec.dense):
        raise InputError("model.clear_surround is for segmenting photographs, not for volumes or classifiers.")
    if spec.network is not None:
        network = Network(spec, nn.Identity(), nn.Sequential(ExternalNetwork(spec)), nn.Identity())
    else:
        network = {"segmenter": _segmenter, "classifier": _classifier, "lenet5": _lenet5}[spec.architecture](spec)
    if spec.statistics == "image":
        torch.func.replace_all_batch_norm_modules_(network)  # which drops their running statistics
    return network


def check_runs(network: Network, size: int) -> None:
    """Refuse a network that cannot map images with sides of `size` to logits, before any time is spent on it."""
    spec, sides = network.spec, [size] * network.spec.dimensions
    expected = (2, spec.outputs, *sides) if spec.dense else (2, spec.outputs)
    described = f"The {spec.architecture} with model.layer={spec.layer} and model.depth={spec.depth}"
    if spec.network is not None:
        described = f"model.network={show(spec.network)}"
    training = network.training
    try:
        with torch.no_grad():
            shape = tuple(network.eval()(torch.zeros(2, spec.in_channels, *sides)).shape)
    except RunError:  # the backend's, and no fault of the network
        raise
    except Exception as error:  # a plugin may raise anything
        raise InputError(f"{described} fails on images of {'×'.join(map(str, sides))}. {summarize(error)}") from error
    finally:
        network.train(training)
    if shape != expected:
        raise InputError(f"{described} gives logits of shape {list(shape)}, not {list(expected)}.")


def _segmenter(spec: ModelSpec) -> Network:
    space = find_layer(spec.layer).space(spec.dimensions)
    stem, (blocks, width) = _stem(spec, space, "same"), build_body(spec, "same")
    linear = (nn.Conv2d if spec.dimensions == 2 else nn.Conv3d)(width, spec.outputs, 1, bias=spec.head_bias)
    return Network(spec, stem, blocks, nn.Sequential(_projection(spec, space), linear))


def _classifier(spec: ModelSpec) -> Network:
    space = find_layer(spec.layer).space(spec.dimensions)
    # Unpadded convolutions would leave nothing of a grid that is also halved.
    padding: Padding = "same" if spec.pooling or spec.padded else "valid"
    stem, (blocks, width) = _stem(spec, space, "valid"), build_body(spec, padding)
    projection = _projection(spec, space)
    pooling, points = {
        "grid": ([Resample(_TAIL_SIZE, axes=spec.dimensions), projection], _TAIL_SIZE**spec.dimensions),
        "rings": ([projection, RingMeans(_TAIL_SIZE)], _TAIL_SIZE),
        "pooled": ([projection, MeanAndMax()], 2),
    }[spec.tail]
    linear = nn.Linear(width * points, spec.classes)
    return Network(spec, stem, blocks, nn.Sequential(*pooling, nn.Flatten(), nn.Dropout(spec.dropout), linear))


def _lenet5(spec: ModelSpec) -> Network:
    """The paper's baseline for 28×28 digits. Its layout is fixed."""

    def stage(in_channels: int, out_channels: int) -> nn.Sequential:
        return nn.Sequential(nn.Conv2d(in_channels, out_channels, 5), nn.Tanh(), nn.MaxPool2d(2))

    stem, blocks = stage(spec.stem_channels, 6), nn.Sequential(OrderedDict(block1=stage(6, 16)))
    hidden = [nn.Linear(256, 120), nn.Tanh(), nn.Dropout(spec.dropout), nn.Linear(120, 84), nn.Tanh()]
    return Network(spec, stem, blocks, nn.Sequential(nn.Flatten(), *hidden, nn.Linear(84, spec.classes)))


def _stem(spec: ModelSpec, space: Space, padding: Padding) -> nn.Sequential:
    channels, width = spec.stem_channels, spec.stem_width or spec.width
    if spec.lift != "learned" and space != "m2":
        raise InputError(
            f"model.lift={spec.lift} needs a layer on M₂, but '{spec.layer}' is on {SPACES[space].symbol}."
        )
    if not SPACES[space].oriented:
        modules = plain_convolution(channels, width, spec.stem_size, padding, spec.dimensions)
    elif spec.lift == "cake":
        modules = [CakeLift(spec.stem_size, spec.orientations, padding), MixNorm(channels, width)]
    else:
        try:
            modules = [Lift(channels, width, spec.stem_size, spec.orientations, padding, space=space), BatchNorm(width)]
        except ValueError as error:
            raise InputError(f"model.orientations: {error}.") from None
    modules += [nn.ReLU(inplace=True)] if spec.stem_relu else []
    return nn.Sequential(*modules)


def _projection(spec: ModelSpec, space: Space) -> nn.Module:
    return Projection("mean" if spec.projection == "mean" else "max") if SPACES[space].oriented else nn.Identity()
