"""Networks on volumes, and on coarser grids."""

import pytest
import torch
from support import assert_all_close, assert_matches_reference, randomize

import pdegcnn
from pdegcnn import InputError, build_model, nn
from pdegcnn.geometry import se3
from pdegcnn.models.tiling import TiledInference
from pdegcnn.nn.pyramid import Coarse
from pdegcnn.testing import check_layer

SMALL = ("model.width=2", "model.stem_width=2", "model.final_width=2")


def shaken(name, *changes):
    network = randomize(build_model(name, *SMALL, *changes)).double().eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    return network


def worst_of_24(network, volume):
    out = network(volume)
    turned = [se3.rotate(out, matrix) if out.dim() > 2 else out for matrix in se3.cube_rotations()]
    found = [network(se3.rotate(volume, matrix)) for matrix in se3.cube_rotations()]
    return max(float((a - b).abs().max()) for a, b in zip(found, turned, strict=True)) / float(out.std())


@pytest.mark.parametrize(
    "changes",
    [
        "volume/cde6",
        "volume/gcnn6",
        "volume/cde4",
        "volume/cde6 model.layer=cdde model.orientations=18 model.projection=mean model.input_highpass=1",
        "volume/cde6 model.orientations=26 model.alpha=0.5 model.pooling=[] model.depth=3",
    ],
)
def test_the_cubes_24_turns_are_exact(changes):
    assert worst_of_24(shaken(*changes.split()), torch.rand(1, 1, 7, 9, 10, dtype=torch.float64)) < 1e-10


def test_a_cnn_fails_that():
    assert worst_of_24(shaken("volume/cnn6"), torch.rand(1, 1, 7, 9, 10, dtype=torch.float64)) > 0.1


def test_a_cde_block_has_seven_pde_parameters_a_channel():
    pde = next(module for module in shaken("volume/cde6").modules() if isinstance(module, nn.Splitting))
    assert sum(parameter.numel() for parameter in pde.parameters()) == 7 * 2


@pytest.mark.parametrize("size", [(8, 9), (11, 12), (5, 37), (6, 70)])
def test_a_coarser_grid_keeps_a_ramp_in_place(size):
    ramp = torch.arange(size[0] * size[1]).view(1, 1, *size).float()
    assert_matches_reference(Coarse(2, {}), torch.rand(2, 3, *size).double())
    assert_matches_reference(Coarse(3, {}), torch.rand(1, 2, 6, 1, *size).double())
    torch.testing.assert_close(Coarse(2, {})(ramp)[..., 2:-2, 2:-2], 2 * ramp[..., 2:-2, 2:-2])


@pytest.mark.parametrize(
    ("changes", "size", "tile"),
    [
        ("volume/cde6", (9, 10, 141), 6),
        ("volume/cnn6", (77, 48, 51), 8),
        ("volume/cde6 model.layer=cdde_r3 model.pooling=[] model.depth=3 model.input_highpass=0.6", (45, 70, 5), 8),
        ("drive/gcnn6 model.pooling=[0,1,2,1] model.input_highpass=1 model.kernel_size=3", (131, 150), 16),
    ],
)
def test_tiles_equal_the_whole(changes, size, tile):
    network, seen = shaken(*changes.split()), []
    image = torch.rand(1, network.spec.in_channels, *size, dtype=torch.float64)
    whole = network(image).float()
    network.stem[0].register_forward_pre_hook(lambda _, given: seen.append(given[0].shape[2:].numel()))
    assert_all_close([TiledInference(network, tile)(image)], [whole], 1e-7)
    assert max(seen) < 0.7 * image.shape[2:].numel()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("volume/cde6 model.pooling=[1,0,1,0]", "must rise from 0 in steps of 1, and then fall back"),
        ("volume/cde6 model.pooling=[0,1,2,2]", "must rise from 0"),
        ("volume/cde4 model.pooling=[1,0]", "must rise from 0"),
        ("volume/cde6 model.orientations=8", "model.orientations: M₃ has 6, 14, 18 or 26"),
        ("volume/cde6 model.layer=cde_r2", "is on ℝ² only, but model.dimensions is 3"),
        ("volume/cde6 model.lift=cake", "needs a layer on M₂"),
        ("volume/cde6 model.options.full_metric=true", "only a diagonal metric is invariant"),
        ("drive/cde6 model.dimensions=3", "data.kind=drive has images"),
    ],
)
def test_what_cannot_be_built_is_refused_by_key(changes, message):
    with pytest.raises(InputError, match=message):
        build_model(*changes.split())


def test_a_plugin_declares_its_spaces_and_is_checked_and_tiled_on_each():
    @pdegcnn.register_layer("opening", space=("m2", "m3"))
    class Opening(torch.nn.Module):
        def __init__(self, in_channels, out_channels, space, lean=0):
            super().__init__()
            terms = (term(in_channels, space, kernel_size=3) for term in (nn.Erosion, nn.Dilation))
            self.pde, self.mix, self.lean = nn.Splitting(*terms), nn.MixNorm(in_channels, out_channels), lean

        def forward(self, u):
            return self.mix(self.pde(u).roll(self.lean, 3) if u.dim() == 6 else self.pde(u))

    check_layer("opening")
    with pytest.raises(AssertionError, match="'opening' on M₃ is not equivariant"):
        check_layer("opening", lean=1)
    network = shaken("volume/cde6", "model.layer=opening", "model.pooling=[]", "model.depth=3")
    volume = torch.rand(1, 1, 40, 4, 5, dtype=torch.float64)
    assert_all_close([TiledInference(network, 6)(volume)], [network(volume).float()], 1e-7)
