"""Runs a network with a dense output on an image or a volume of any size, in tiles that equal the whole."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pdegcnn.common.console import notice
from pdegcnn.errors import InputError
from pdegcnn.geometry.images import crop, resize
from pdegcnn.models.architectures.strided import Downsampling, Upsampling
from pdegcnn.models.field_of_view import clear_surround
from pdegcnn.models.inputs import InputStage
from pdegcnn.models.networks import Network
from pdegcnn.models.outputs import finest
from pdegcnn.models.receptive_field import LARGEST_STRIDE, ReceptiveField, receptive_field
from pdegcnn.models.tiles import Box, halved, plan_cuts, stitch
from pdegcnn.nn.chain import chain
from pdegcnn.nn.pyramid import Coarse

TILES = {2: 512, 3: 64}  # a tile's side by the number of axes, at which a map of 16 oriented channels is 134 and 235 MB
_VALUES_PER_POINT = {2: 16 * 8, 3: 16 * 14}  # in such a map
_REGION_TILES = 6  # the area of a region, in tiles. Its coarser grids take about 450 MB at 16 oriented channels.
_UNTILED_TILES = 8  # the area, in tiles, beyond which an image is too large to run whole
_RESAMPLING_REACH = 2  # of each of the two changes of grid in `Coarse`, in points of the finer grid
Modules = list[nn.Module]  # that are applied in turn


class TiledInference:
    """Maps images [B, C, ...] to outputs [B, outputs, ...] tile by tile, for a network in eval mode.

    The result equals that of the whole image. A network whose tiles would differ, because it normalises or pools over
    the image, is run on the whole image. `tile` is the side of a tile, which by default suits the network's width.
    """

    def __init__(self, network: nn.Module, tile: int | None = None) -> None:
        self.network = network
        self._tiler = _Tiler(network, tile) if isinstance(network, Network) else None

    @torch.no_grad()
    def __call__(self, image: Tensor, factor: float = 1.0, size: Sequence[int] | None = None) -> Tensor:
        """Resize the image to `factor` times `size` (by default its own), run the network, and resize the output."""
        scaled = resize(image, *(max(1, round(extent * factor)) for extent in size or image.shape[2:]))
        output = self._tiled(scaled).float()
        if output.shape[2:] != scaled.shape[2:]:
            raise InputError(f"The network maps {list(scaled.shape)} to {list(output.shape)}, and not to a mask.")
        if isinstance(self.network, Network) and self.network.spec.clear_surround:
            clear_surround(output, scaled)
        return resize(output, *image.shape[2:])

    def _tiled(self, image: Tensor) -> Tensor:
        return finest(self.network(image) if self._tiler is None else self._tiler(image))


def check_untiled_size(shape: Sequence[int]) -> None:
    """Refuse an image that is too large for `model.statistics=image`, whose tiles would differ from the whole."""
    most_points = _UNTILED_TILES * TILES[len(shape)] ** len(shape)
    if math.prod(shape) > most_points:
        raise InputError(
            f"A network with model.statistics=image cannot be tiled, and takes at most {most_points:,} points at once, "
            f"not {'×'.join(map(str, shape))}. Use a smaller --scale, or weights with running statistics."
        )


class _Excursion(NamedTuple):
    """Modules in a row, split where they move to a grid of half the size and where they come back."""

    before: Modules
    down: nn.Module
    inner: Modules
    up: Callable[[Tensor, Tensor], Tensor]  # of the input of `before`, and the output of `inner`
    after: Modules
    reach: int  # of `down`, and of `up`


def _find_excursion(modules: Modules) -> _Excursion | None:
    for index, module in enumerate(modules):
        before, after = modules[:index], modules[index + 1 :]
        if isinstance(module, Coarse):
            return _through_coarse(before, module, after)
        if isinstance(module, Downsampling) and after and isinstance(after[-1], Upsampling):
            return _through_strided(before, module, after[:-1], after[-1])
    return None


def _through_coarse(before: Modules, coarse: Coarse, after: Modules) -> _Excursion:
    def add_to_skip(u: Tensor, change: Tensor) -> Tensor:
        return coarse.add(chain(u, *before), change)  # computing the skip again saves holding it whole

    halve, *inner = coarse.block.children()
    return _Excursion(before, halve, inner, add_to_skip, after, _RESAMPLING_REACH)


def _through_strided(before: Modules, down: Downsampling, inner: Modules, up: Upsampling) -> _Excursion:
    return _Excursion(before, down, inner, lambda _, coarse: chain(coarse, up), [], max(down.reach, up.reach))


class _Tiler:
    """Tiles one `Network`, and remembers what it has measured of it."""

    def __init__(self, network: Network, tile: int | None) -> None:
        self.network, self.tile, self.axes = network, tile, network.spec.dimensions
        self.modules: Modules = [InputStage(network.spec)]
        for stage in network.stages:
            has_coarse_grid = type(stage) is nn.Sequential and any(isinstance(module, Coarse) for module in stage)
            self.modules += list(stage.children()) if has_coarse_grid else [stage]
        self._fields: dict[Hashable, ReceptiveField | None] = {}
        self._sides: dict[Hashable, int] = {}

    def __call__(self, image: Tensor) -> Tensor:
        self.network.check(image)
        if self.network.spec.statistics == "image":
            check_untiled_size(image.shape[2:])
            return self.network(image)
        if self._fits(self.modules, image):
            return self.network(image)
        return self.network.forward_with(self._run_in_regions, image)

    def _run_in_regions(self, image: Tensor) -> Tensor:
        """Cut a very large image into regions first, since `_run` holds the coarser grids of its input whole.

        A volume is left whole, because a region of it would be mostly margin.
        """
        side = round((self.tile or TILES[2]) * math.sqrt(_REGION_TILES))
        is_large = self.axes == 2 and self._points(image) > side**2
        field = self._field_over_grids(self.modules, image) if is_large and _find_excursion(self.modules) else None
        if field is None:
            return self._run(self.modules, image)
        cuts = plan_cuts(image.shape[2:], field.reach, side, field.stride)
        return stitch(lambda box: self._run(self.modules, crop(image, box)), cuts)

    def _run(self, modules: Modules, u: Tensor) -> Tensor:
        """Apply the modules to u in tiles.

        Downsampling multiplies the receptive field, so tiles of a whole U-shaped network would be mostly margin.
        Instead, one tiled pass computes the coarser grid, that grid is run in the same way, and a second pass returns
        to the finer one.
        """
        if self._fits(modules, u):
            return finest(chain(u, *modules))
        excursion = _find_excursion(modules)
        before = None if excursion is None else self._field(excursion.before, u)
        if excursion is None or before is None or before.stride != 1:
            return self._run_in_one_pass(modules, u)

        shape, side, margin = u.shape[-self.axes :], self._side(modules, u), before.reach + excursion.reach

        def go_down(box: Box) -> Tensor:
            return chain(crop(u, box), *excursion.before, excursion.down)

        coarse = self._run(excursion.inner, stitch(go_down, plan_cuts(shape, margin, side, stride=2), halved))

        def go_up(box: Box) -> Tensor:
            return finest(chain(excursion.up(crop(u, box), crop(coarse, halved(box))), *excursion.after))

        after = self._field(excursion.after, coarse)
        if after is None or after.stride != 1:
            return go_up(tuple(slice(0, extent) for extent in shape))
        return stitch(go_up, plan_cuts(shape, margin + after.reach, side, stride=2))

    def _run_in_one_pass(self, modules: Modules, u: Tensor) -> Tensor:
        field, side = self._field(modules, u), self._side(modules, u)
        if field is not None:
            cuts = plan_cuts(u.shape[-self.axes :], field.reach, side, field.stride)
            return stitch(lambda box: finest(chain(crop(u, box), *modules)), cuts)
        if self._points(u) > _UNTILED_TILES * TILES[self.axes] ** self.axes:
            notice("Tiles of this network would differ from the whole image, so it runs on all of it at once.")
        return finest(chain(u, *modules))

    def _points(self, u: Tensor) -> int:
        return math.prod(u.shape[-self.axes :])

    def _fits(self, modules: Modules, u: Tensor) -> bool:
        points = self._points(u)
        return points <= (self.tile or TILES[self.axes]) ** self.axes or points <= self._side(modules, u) ** self.axes

    def _field(self, modules: Modules, u: Tensor) -> ReceptiveField | None:
        key = *modules, *(extent % LARGEST_STRIDE for extent in u.shape[-self.axes :])
        if key not in self._fields:
            self._fields[key] = receptive_field(modules, u, self.axes)
        return self._fields[key]

    def _field_over_grids(self, modules: Modules, u: Tensor) -> ReceptiveField | None:
        """Return the receptive field of modules that visit coarser grids, from the fields of the parts on each."""
        excursion = _find_excursion(modules)
        if excursion is None:
            return self._field(modules, u)
        # A corner of u shows the coarser grid's channels, and is halved with the same remainders as u.
        corner = [slice(LARGEST_STRIDE + extent % LARGEST_STRIDE) for extent in u.shape[-self.axes :]]
        coarse = chain(crop(u, corner), *excursion.before, excursion.down)
        before, after = self._field(excursion.before, u), self._field(excursion.after, coarse)
        inner = self._field_over_grids(excursion.inner, coarse)
        if before is None or inner is None or after is None or before.stride != 1 or after.stride != 1:
            return None
        return ReceptiveField(before.reach + 2 * (excursion.reach + inner.reach) + after.reach, 2 * inner.stride)

    def _side(self, modules: Modules, u: Tensor) -> int:
        """Return the side of a tile. Modules with narrow feature maps get up to twice the usual one."""
        if self.tile:
            return self.tile
        key = tuple(modules)
        if key not in self._sides:
            room = _VALUES_PER_POINT[self.axes] / _widest_map(modules, u, self.axes)
            self._sides[key] = int(TILES[self.axes] * min(max(room ** (1 / self.axes), 1), 2))
        return self._sides[key]


def _widest_map(modules: Modules, like: Tensor, axes: int) -> float:
    """Return the size of the largest feature map in these modules, in values for each point of their input."""
    probe = like.new_zeros(1, *like.shape[1:-axes], *[32 if axes == 2 else 16] * axes)
    sizes = [probe.numel()]

    def record(_module: nn.Module, _inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            sizes.append(output.numel())

    with ExitStack() as hooks, suppress(Exception):  # somebody else's network may refuse so small an image
        for module in nn.ModuleList(modules).modules():
            hooks.enter_context(module.register_forward_hook(record))
        chain(probe, *modules)
        return max(sizes) / math.prod(probe.shape[-axes:])
    return math.inf
