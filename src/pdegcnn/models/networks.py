"""Builds a network from its spec: an architecture, inside the steps that every network shares."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.common.schema import show
from pdegcnn.errors import InputError, RunError, summarize
from pdegcnn.models.architectures.registry import build_architecture
from pdegcnn.models.architectures.strided import Downsampling
from pdegcnn.models.external import Padded, build_external
from pdegcnn.models.factory import LayerFactory
from pdegcnn.models.inputs import normalize
from pdegcnn.models.outputs import finest, fit_to_task
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn.chain import chain
from pdegcnn.nn.strided import from_even_size, to_even_size


class Network(nn.Module):
    """Maps images [B, C, H, W] or volumes [B, C, D, H, W] in [0, 1] to [B, outputs, ...] or [B, outputs].

    It normalises the input, applies its stages in turn, and fits the result to the task: a map is averaged if the task
    wants one output for an image, and with `spec.residual` it is a correction to the input. In training, a list of
    outputs for deep supervision stays a list. In eval mode only the finest is returned.
    """

    def __init__(self, spec: ModelSpec, stages: nn.Sequential) -> None:
        super().__init__()
        self.spec = spec
        for name, stage in stages._modules.items():  # named_children() would drop a stage that is used twice
            self.add_module(name, stage)
        self._needs_even_sides = any(isinstance(stage, Downsampling) for stage in stages)

    @property
    def stages(self) -> list[nn.Module]:
        """The modules that are applied in turn, such as `stem`, `blocks` and `head`."""
        return [stage for stage in self._modules.values() if stage is not None]

    def forward(self, images: Tensor) -> Any:
        self.check(images)
        if self.spec.statistics == "image" and not self.training and len(images) > 1:
            return torch.cat([self.forward(image[None]) for image in images])
        return self.forward_with(self._normalize_and_apply, images)

    def forward_with(self, apply_stages: Callable[[Tensor], Any], images: Tensor) -> Any:
        """Do what `forward` does, but leave the normalisation and the stages to `apply_stages`, which may tile."""
        if self._needs_even_sides:
            output = from_even_size(apply_stages(to_even_size(images)), images.shape[2:])
        else:
            output = apply_stages(images)
        if self.training and isinstance(output, list | tuple):
            return [fit_to_task(finest(each), images, self.spec, may_be_coarser=True) for each in output]
        return fit_to_task(finest(output), images, self.spec)

    def check(self, images: Tensor) -> None:
        if images.dim() != 2 + self.spec.dimensions or images.shape[1] != self.spec.in_channels:
            axes = ", ".join("DHW"[-self.spec.dimensions :])
            raise ValueError(f"images must be [B, {self.spec.in_channels}, {axes}], not {list(images.shape)}")
        if not images.is_floating_point():
            raise TypeError(f"images must be floating point, in [0, 1], not {images.dtype}")

    def _normalize_and_apply(self, images: Tensor) -> Any:
        return chain(normalize(images, self.spec), *self.stages)


def build_network(spec: ModelSpec) -> Network:
    if spec.input_mix and len(spec.input_mix) != spec.in_channels:
        raise InputError(f"model.input_mix needs a weight for each of {spec.in_channels} channels: {spec.input_mix}.")
    if spec.clear_surround and (spec.dimensions != 2 or not spec.dense):
        raise InputError("model.clear_surround is for segmenting photographs, not for volumes or classifiers.")
    network = Network(spec, build_stages(spec, LayerFactory(spec)))
    if spec.statistics == "image":
        torch.func.replace_all_batch_norm_modules_(network)  # which drops their running statistics
    return network


def build_stages(spec: ModelSpec, layer: LayerFactory) -> nn.Sequential:
    """Build `model.network` if it is set, and else `model.architecture`, as a sequence of named stages.

    A plain nn.Sequential is such a sequence already. Any other module becomes the one stage `body`.
    """
    if spec.network is not None:
        return nn.Sequential(OrderedDict(blocks=nn.Sequential(build_external(spec, layer))))
    module = build_architecture(spec, layer)
    multiple = getattr(module, "size_multiple", 1)
    if multiple != 1:
        module = Padded(module, multiple)
    return module if type(module) is nn.Sequential else nn.Sequential(OrderedDict(body=module))


def check_output_shape(network: Network, size: int) -> None:
    """Raise an InputError unless the network maps images with sides of `size` to outputs of the right shape."""
    spec, sides = network.spec, [size] * network.spec.dimensions
    expected = (2, spec.outputs, *sides) if spec.dense else (2, spec.outputs)
    was_training = network.training
    try:
        with torch.no_grad():
            shape = tuple(network.eval()(torch.zeros(2, spec.in_channels, *sides)).shape)
    except RunError:  # the backend's, and no fault of the network
        raise
    except Exception as error:  # a plugin may raise anything
        shown = "×".join(map(str, sides))
        raise InputError(f"{_describe(spec)} fails on images of {shown}. {summarize(error)}") from error
    finally:
        network.train(was_training)
    if shape != expected:
        raise InputError(f"{_describe(spec)} gives logits of shape {list(shape)}, not {list(expected)}.")


def _describe(spec: ModelSpec) -> str:
    if spec.network is not None:
        return f"model.network={show(spec.network)}"
    return f"model.architecture={show(spec.architecture)} with model.layer={spec.layer} and model.depth={spec.depth}"
