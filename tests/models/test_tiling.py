"""Tiles equal the whole image, for any architecture."""

import runpy

import pytest
import torch
from support import ROOT, assert_all_close, randomize
from torch import nn
from torch.nn import functional

from pdegcnn import register_architecture, register_layer
from pdegcnn.models import tiling
from pdegcnn.models.networks import build_network
from pdegcnn.models.receptive_field import receptive_field
from pdegcnn.models.spec import ModelSpec

SMALL = {
    "in_channels": 1,
    "depth": 3,
    "width": 2,
    "final_width": 2,
    "orientations": 4,
    "kernel_size": 3,
    "stem_size": 3,
}


class UNet(nn.Module):
    """Two poolings, with a second head for deep supervision."""

    def __init__(self, in_channels, out_channels, layer, size_multiple=4, norm=False):
        super().__init__()
        self.size_multiple = size_multiple
        self.stem, self.block = layer.lift(in_channels, 2), layer(2, 2)
        self.head = nn.Sequential(layer.projection(), layer.linear(2, out_channels))
        self.norm = nn.InstanceNorm2d(out_channels) if norm else nn.Identity()

    def forward(self, images):
        u = self.stem(images)
        coarse = self.block(functional.max_pool2d(u.flatten(1, -3), 4).unflatten(1, u.shape[1:-2]))
        fine = functional.interpolate(coarse.flatten(1, -3), u.shape[-2:], mode="bilinear").view(u.shape)
        return [self.norm(self.head(u + fine)), self.head(coarse)]


@pytest.fixture(autouse=True)
def _plugins():
    runpy.run_path(ROOT / "examples" / "dense.py")
    register_architecture("unet")(UNet)


def largest_input_in_tiles(network, image, tile):
    """Check that tiles equal the whole, and return the largest share of the image that was seen at once."""
    with torch.no_grad():
        whole, seen = network(image), []
    tiled = tiling.TiledInference(network, tile)
    assert_all_close([tiled(image)], [whole.float()], 1e-7)
    first = next(module for module in network.modules() if list(module.parameters(recurse=False)))
    first.register_forward_pre_hook(lambda _, given: seen.append(given[0].shape[2:].numel()))
    tiled(image)  # which measures nothing anew
    return max(seen) / image.shape[2:].numel()


def build(architecture, **keys):
    return randomize(build_network(ModelSpec(architecture, **SMALL | keys))).double().eval()


@pytest.mark.parametrize(
    ("architecture", "keys", "size"),
    [
        ({"_target_": "dense", "growth": 1, "blocks": 2}, {}, (61, 70)),
        ("unet", {"layer": "cnn", "input_highpass": 1}, (131, 150)),
        ("unet", {"layer": "convection", "residual": True}, (130, 121)),
        ({"_target_": "strided_unet", "channels": [2, 2, 2]}, {}, (203, 186)),
        ("strided", {"layer": "cde", "input_highpass": 1, "residual": True}, (101, 90)),
        ("strided", {"layer": "cnn", "depth": 5, "pooling": [0, 1, 0]}, (170, 203)),
        ("strided", {"layer": "convection", "depth": 5, "pooling": [0, 1, 0]}, (181, 203)),
        ("strided", {"layer": "convection", "dimensions": 3, "orientations": 6}, (6, 7, 91)),
        ("segmenter", {"layer": "convection", "depth": 6, "pooling": [1, 2, 1, 0]}, (229, 191)),
    ],
)
def test_tiles_equal_the_whole(architecture, keys, size):
    image, tile = torch.rand(1, 1, *size).double(), 40 if len(size) == 2 else 8
    assert largest_input_in_tiles(build(architecture, **keys), image, tile) < 0.5


@pytest.mark.parametrize(
    ("architecture", "size"), [({"norm": True}, (120, 128)), ({"size_multiple": 1}, (120, 131))], ids=["norm", "resize"]
)
def test_a_network_whose_tiles_would_differ_runs_on_the_whole_image(architecture, size):
    network = build({"_target_": "unet", **architecture}, layer="cnn")
    assert largest_input_in_tiles(network, torch.rand(1, 1, *size).double(), 16) == 1


def test_the_stride_and_the_reach_are_measured():
    pooled = nn.Sequential(nn.AvgPool2d(4), nn.Conv2d(1, 1, 3, padding=1), nn.Upsample(scale_factor=4))
    with torch.no_grad():
        field = receptive_field([pooled], torch.rand(1, 1, 100, 100), 2)
    assert field.stride == 4
    assert 4 + 3 <= field.reach <= 4 + 2 * 3


@pytest.mark.parametrize("layer", ["cnn", "opaque"])
def test_a_very_large_image_never_has_its_coarser_grid_held_whole(monkeypatch, layer):
    @register_layer("opaque", "r2")
    class Opaque(nn.Conv2d):
        def __init__(self, in_channels, out_channels):
            super().__init__(in_channels, out_channels, 3, padding=1)

    network, sizes, stitch = build("segmenter", layer=layer, pooling=[1]), [], tiling.stitch

    def recording(*arguments):
        stitched = stitch(*arguments)
        sizes.append(stitched[0, 0].numel() if stitched.shape[1] > 1 else 0)
        return stitched

    monkeypatch.setattr(tiling, "stitch", recording)
    largest_input_in_tiles(network, torch.rand(1, 1, 150, 171).double(), 32)
    assert 0 < max(sizes) <= 6 * 32**2 / 4


def test_narrow_networks_get_larger_tiles():
    def side(architecture, **keys):
        tiler = tiling.TiledInference(build(architecture, **keys))._tiler
        return tiler._side(tiler.modules, torch.zeros(1, 1, 1, 1).double())

    wide = {"width": 16, "orientations": 8}
    assert (side("segmenter", **wide), side("strided", **wide), side("segmenter", layer="cnn")) == (512, 1024, 1024)
