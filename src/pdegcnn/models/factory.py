"""The layer factory: the parts that an architecture is built from, for any layer on any space."""

from typing import Any

import torch
from torch import nn

from pdegcnn.common.schema import check_values
from pdegcnn.errors import InputError
from pdegcnn.geometry import sphere
from pdegcnn.geometry.spaces import SPACES, Space
from pdegcnn.layers.blocks import plain_convolution
from pdegcnn.layers.registry import find_layer
from pdegcnn.models.roles import mark_as_block, mark_as_stem
from pdegcnn.models.spec import ModelSpec
from pdegcnn.nn import BatchNorm, CakeLift, Convection, Lift, MixNorm, Projection
from pdegcnn.nn.convolution import Padding
from pdegcnn.nn.plain import Pointwise2d
from pdegcnn.nn.pose import LearnedPose

_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU}
_BLOCK_SETTINGS = ("kernel_size", "alpha", "orientations")  # the keys of `model` that a layer's constructor may name
_OTHER_SETTINGS = (
    *("dimensions", "activation", "learned_pose", "initial_velocity"),
    *("lift", "stem_size", "stem_relu", "projection"),
)
_RADIANS_PER_PIXEL = 0.3  # of the initial angular velocity, for each pixel of `model.initial_velocity`


class LayerFactory:
    """Builds blocks of `model.layer`, and the lift and projection that suit its space.

    On M₂, the space of positions and orientations, features are [B, C, orientations, H, W]. On ℝ² they are ordinary
    feature maps [B, C, H, W]. M₃ and ℝ³ are the same with a depth axis before H.

    `unused_keys` records which fields of `spec` are accessed, so access a field only when it is needed.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self.used_options: set[str] = set()  # the keys of `model.options` that a block has needed so far

    @property
    def dimensions(self) -> int:
        """2 for images and 3 for volumes."""
        return self._spec.dimensions

    @property
    def space(self) -> Space:
        """The layer's space: "m2", "r2", "m3" or "r3"."""
        return find_layer(self._spec.layer).space(self.dimensions)

    @property
    def orientations(self) -> int:
        """The number of orientations on M₂ and M₃."""
        if self.space == "m3":
            try:
                sphere.directions(self._spec.orientations)
            except ValueError as error:
                raise InputError(f"model.orientations: {error}.") from None
        return self._spec.orientations

    def __call__(self, in_channels: int, out_channels: int, **overrides: Any) -> nn.Module:
        """Return one block, between `model.learned_pose` and `model.activation` if those are set.

        `overrides` are as in `block`.
        """
        modules = [self.pose(in_channels), self.block(in_channels, out_channels, **overrides), self.activation()]
        present = [module for module in modules if module is not None]
        return present[0] if len(present) == 1 else nn.Sequential(*present)

    def block(self, in_channels: int, out_channels: int, **overrides: Any) -> nn.Module:
        """Return one block of the layer, without a learned pose or an activation.

        `overrides` may set `kernel_size`, `alpha` or `padding`, which reach only a layer that takes them, or any of the
        layer's own options. They win over `model.options`, which win over the other keys of `model`.
        """
        spec, layer_type = self._spec, find_layer(self._spec.layer)
        settings = {key: overrides.pop(key) for key in (*_BLOCK_SETTINGS, "padding") if key in overrides}
        settings.setdefault("padding", "same")
        options = spec.options | overrides
        unused = layer_type.unused_arguments(options)  # such as alpha, if `terms` has neither dilation nor erosion
        for key in _BLOCK_SETTINGS:
            is_decided = key in settings or key in options
            if layer_type.takes(key) and not is_decided and key not in unused:
                settings[key] = getattr(spec, key)
        self.used_options |= spec.options.keys() - overrides.keys() - unused

        block = layer_type.build(self.space, in_channels, out_channels, settings, options)
        self._initialize_velocities(block)
        return mark_as_block(block)

    def pose(self, channels: int) -> nn.Module | None:
        """Return the module that goes before a block under `model.learned_pose`, which needs M₂ or M₃."""
        if SPACES[self.space].oriented and self._spec.learned_pose:
            return LearnedPose(channels, self.orientations)
        return None

    def activation(self) -> nn.Module | None:
        name = self._spec.activation
        return None if name == "none" else _ACTIVATIONS[name]()

    def lift(
        self, in_channels: int, out_channels: int, kernel_size: int | None = None, padding: Padding = "same"
    ) -> nn.Sequential:
        """Return the first layer with its normalisation: a lift on M₂ and M₃, and a convolution on ℝ² and ℝ³."""
        spec, space = self._spec, self.space
        size = kernel_size or spec.stem_size
        if spec.lift != "learned" and space != "m2":
            raise InputError(
                f"model.lift={spec.lift} needs a layer on M₂, but '{spec.layer}' is on {SPACES[space].symbol}."
            )
        if not SPACES[space].oriented:
            modules = plain_convolution(in_channels, out_channels, size, padding, self.dimensions)
        elif spec.lift == "cake":  # fixed orientation filters, called cake wavelets
            modules = [CakeLift(size, self.orientations, padding), MixNorm(in_channels, out_channels)]
        else:
            lift = Lift(in_channels, out_channels, size, self.orientations, padding, space=space)
            modules = [lift, BatchNorm(out_channels)]
        if spec.stem_relu:
            modules.append(nn.ReLU(inplace=True))
        return mark_as_stem(nn.Sequential(*modules))

    def projection(self) -> nn.Module:
        """Return the module that removes the orientation axis, which on ℝ² and ℝ³ is the identity."""
        if not SPACES[self.space].oriented:
            return nn.Identity()
        return Projection("mean" if self._spec.projection == "mean" else "max")

    def linear(self, in_channels: int, out_channels: int, bias: bool = True) -> nn.Module:
        """Return a 1×1 convolution for projected features, in 2D or 3D."""
        if self.dimensions == 2:
            return Pointwise2d(in_channels, out_channels, bias)
        return nn.Conv3d(in_channels, out_channels, 1, bias=bias)

    @torch.no_grad()
    def _initialize_velocities(self, block: nn.Module) -> None:
        """Give each channel a random shift, so that the receptive field starts above one pixel."""
        for term in block.modules():
            if isinstance(term, Convection) and self._spec.initial_velocity:
                term.velocity.uniform_(-self._spec.initial_velocity, self._spec.initial_velocity)
                if term.space == "m2":
                    term.velocity[:, 2] *= _RADIANS_PER_PIXEL  # the angular part


def layer_factory(name: str = "cde", **settings: Any) -> LayerFactory:
    """Return the object that an architecture receives as `layer`, for use without a config.

    `settings` are the keys of `model` that concern a layer (kernel_size, alpha, orientations, dimensions, activation,
    learned_pose, initial_velocity, lift, stem_size, stem_relu and projection). Any other is an option of the layer:

        layer = layer_factory("cde", alpha=0.65, time=2.0)
        network = nn.Sequential(layer.lift(3, 8), layer(8, 8), layer.projection(), layer.linear(8, 1))
    """
    keys = {key: settings.pop(key) for key in (*_BLOCK_SETTINGS, *_OTHER_SETTINGS) if key in settings}
    keys.setdefault("dimensions", SPACES[find_layer(name).spaces[0]].axes)
    if keys["dimensions"] == 3:
        keys.setdefault("orientations", sphere.DEFAULT_ORIENTATIONS)
    spec = ModelSpec(layer=name, options=settings.pop("options", {}) | settings, **keys)
    check_values(spec)
    return LayerFactory(spec)
