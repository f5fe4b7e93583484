"""Every registered architecture, and those that users write."""

import copy
import csv
import dataclasses
import runpy
from pathlib import Path

import pytest
import torch
from support import ROOT, TINY, assert_all_close, randomize, result, save, succeed, vessels
from torch import nn
from torch.nn import functional

from pdegcnn import InputError, build_model, equivariance_error, layer_factory, load_model, register_architecture
from pdegcnn.common.facts import DatasetFacts
from pdegcnn.config.loading import load_config, parse_overrides
from pdegcnn.models.architectures import all_architectures
from pdegcnn.models.learned import pde_parameters
from pdegcnn.models.networks import build_network, check_output_shape
from pdegcnn.models.parameter_counts import count_parameters, parameters_by_type
from pdegcnn.models.spec import ModelSpec
from pdegcnn.models.transfer import start_from
from pdegcnn.models.unused import unused_keys
from pdegcnn.models.weights import save_weights

DENSE = ROOT / "examples" / "dense.py"
SMALL = {"depth": 3, "width": 2, "final_width": 2, "orientations": 4, "kernel_size": 3, "stem_size": 3}
SPACES = {
    "r2": {"layer": "cnn"},
    "m2": {"layer": "cde"},
    "r3": {"layer": "cde_r3", "dimensions": 3},
    "m3": {"layer": "gcnn", "dimensions": 3, "orientations": 6},
}


@pytest.fixture(autouse=True)
def _dense():
    runpy.run_path(DENSE)


def build(architecture, **keys):
    return build_network(ModelSpec(architecture, **SMALL | keys))


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", [*all_architectures(), "dense"])
def test_every_architecture_trains_every_parameter_on_every_space(name, space):
    network = build(name, **SPACES[space] if name != "lenet5" else {})
    size = 28 if name == "lenet5" else 9
    check_output_shape(network, size)
    network(torch.rand(2, 3, *[size] * network.spec.dimensions)).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert parameters_by_type(network).get("other", 0) <= 9  # the U-Net's PReLUs


def test_the_architecture_in_the_docs_works_as_it_is_written():
    section = (ROOT / "docs/plugins.md").read_text().partition("## Adding an architecture")[2]
    Path("twostep.py").write_text(section.partition("```python\n")[2].partition("```")[0])
    keys = "plugins=[twostep.py]", "model.architecture=twostep", "model.architecture.channels=2"
    for layer in ("cnn", "cde"):
        check_output_shape(build_model("synthetic/cde6", *keys, f"model.layer={layer}"), 8)


def test_an_architecture_gets_its_own_arguments_and_the_layers_settings():
    keys = "model.architecture=dense", "model.architecture.growth=3", "model.alpha=0.8", "model.options.time=2"
    network = build_model("drive/cde6", *keys, "model.activation=gelu", "model.initial_velocity=2")
    (pde, mix), activation = network.body.blocks[1]
    assert (mix.weight.shape, pde.time, pde.terms[1].alpha, type(activation)) == ((3, 6), 2, 0.8, nn.GELU)
    assert pde.terms[0].velocity.abs().max() > 0.5
    assert equivariance_error(network.double(), torch.rand(1, 3, 9, 12).double(), 90) < 1e-12


def test_a_required_parameter_gets_the_model_key_of_its_name_and_a_default_stays():
    @register_architecture("mine")
    def mine(in_channels, out_channels, depth, width=5):
        return nn.Conv2d(in_channels, out_channels, (depth, width))

    assert build("mine", depth=7).body.kernel_size == (7, 5)
    assert build({"_target_": "mine", "depth": 4}).body.kernel_size == (4, 5)
    assert "model.width" in unused_keys(ModelSpec("mine"))
    assert "model.depth" not in unused_keys(ModelSpec("mine"))


@pytest.mark.parametrize(
    ("architecture", "message"),
    [
        ("dens", "no architecture 'dens'. Did you mean 'dense'"),
        ({"_target_": "dense", "grwth": 2}, "model.architecture.grwth is not an argument.*'growth'"),
        ({"_target_": "strided", "lift_size": 5}, "lift_size must be an even number"),
        ({"_target_": "strided_unet", "channels": [4]}, "channels must be 2 to 8 widths"),
        ({"growth": 2}, "must be a name, or have a _target_"),
    ],
)
def test_a_bad_architecture_is_refused_by_key(architecture, message):
    with pytest.raises(InputError, match=message):
        build(architecture)


@pytest.mark.parametrize(("name", "shape"), [("cde", (8, 6, 7)), ("cnn", (6, 7)), ("cde_r3", (5, 6, 7))])
def test_the_layer_factory_works_without_a_config(name, shape):
    layer = layer_factory(name, kernel_size=3, **{"time": 2.0} if name != "cnn" else {})
    images = torch.rand(2, 1, *shape[-layer.dimensions :])
    features = layer(2, 4)(layer.lift(1, 2)(images))
    assert features.shape == (2, 4, *shape)
    assert layer.linear(4, 1)(layer.projection()(features)).shape == images.shape
    with pytest.raises(InputError, match="alpha must be at least 0.5"):
        layer_factory(name, alpha=2)


def test_a_network_that_names_layer_is_given_it():
    Path("own.py").write_text(
        "import torch\ndef net(in_channels, out_channels, layer):\n"
        "    parts = layer.lift(in_channels, 2), layer(2, 2), layer.projection(), layer.linear(2, out_channels)\n"
        "    return torch.nn.Sequential(*parts)"
    )
    network = build_model("drive/cde6", "plugins=[own.py]", "model.network=own.net", "model.layer=cdde")
    assert parameters_by_type(network)["diffusion"] == 6
    assert pde_parameters(network)["block1/diffusion/metric_angular"].shape == (2,)


class TwoHeads(nn.Module):
    def __init__(self, in_channels, out_channels):
        super().__init__()
        self.head = nn.Conv2d(in_channels, out_channels, 1)

    def forward(self, images):
        return [self.head(images), self.head(functional.avg_pool2d(images, 2))]


@pytest.mark.parametrize("key", ["architecture", "network"])
def test_the_wrapper_fits_each_output_to_the_task(key):
    register_architecture("heads")(TwoHeads)
    part = {"architecture": "heads"} if key == "architecture" else {"network": f"{__name__}.TwoHeads"}
    spec, images = ModelSpec(**part, out_channels=3, input_mean=0.5, input_std=2), torch.rand(2, 3, 8, 6)

    def outputs(**changes):
        torch.manual_seed(0)
        network = build_network(dataclasses.replace(spec, **changes))
        fine, coarse = network(images)
        torch.testing.assert_close(network.eval()(images), fine)
        return fine, coarse

    fine, coarse = outputs()
    assert (fine.shape, coarse.shape) == ((2, 3, 8, 6), (2, 3, 4, 3))
    torch.testing.assert_close(outputs(dense_output=False), (fine.mean((2, 3)), coarse.mean((2, 3))))
    smaller = functional.interpolate(images, (4, 3), mode="bilinear", antialias=True)
    torch.testing.assert_close(outputs(residual=True), (images + fine / 10, smaller + coarse / 10))


def test_an_architecture_without_a_map_is_refused_for_a_dense_task():
    with pytest.raises(InputError, match="architecture=classifier .* needs an output for each pixel"):
        check_output_shape(build("classifier", dense_output=True), 12)


@pytest.mark.parametrize(
    ("architecture", "trusted"),
    [("trap.net", "trap.net"), ({"_target_": "dense", "growth": {"_target_": "trap.net"}}, "trap.net")],
)
def test_opening_weights_imports_nothing_that_their_architecture_names(architecture, trusted):
    Path("trap.py").write_text("open('sprung', 'w')")
    network = build("dense")
    network.spec.architecture = architecture
    save_weights(Path("w.safetensors"), network, DatasetFacts())
    with pytest.raises(InputError, match=f"built by {trusted}, and opening weights runs no code"):
        load_model("w.safetensors")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", ["dense", "strided", "strided_unet"])
def test_fine_tuning_replaces_just_what_the_channel_counts_change(name):
    trained, network = randomize(build(name)), build(name, in_channels=1, mask_classes=3)
    save_weights(Path("w.safetensors"), trained, DatasetFacts())
    assert len(start_from(network, "w.safetensors", None)["notes"]) == 2
    before, after = trained.state_dict(), network.state_dict()
    middle = [key for key in before if "blocks" in key or "bottom" in key]
    assert middle
    assert all(torch.equal(before[key], after[key]) for key in middle)


def test_the_example_trains_and_is_inspected_with_its_pde_terms(monkeypatch):
    monkeypatch.setattr("pdegcnn.inspection.responses.ANGLES", [45, 90])
    monkeypatch.setattr("pdegcnn.common.figures._render", lambda figure, **_: b"")  # which other tests do for real
    Path("mine.py").write_text(DENSE.read_text().replace('"dense"', '"mine"'))
    keys = "plugins=[mine.py]", "model.architecture={_target_: mine, growth: 2, blocks: 2}", "data.kind=synthetic"
    succeed("train", "drive/cde6", *TINY, *keys, "out=run")
    assert result()["parameters_by_type"]["dilation"] == 3 * (2 + 4)

    succeed("inspect", "run", "--plugin", "mine.py", "--image", save("eye.png", vessels()[0]))
    assert {path.stem for path in Path("inspection").glob("*.pdf")} >= {"convection", "kernels", "lift", "scores"}
    with Path("inspection/parameters.csv").open() as file:
        table = {tuple(row[:4]): row[4] for row in csv.reader(file)}
    convection, _, erosion = load_model("run", ["mine.py"]).body.blocks[1][0].terms
    assert float(table["block2", "convection", "velocity_sideways", "3"]) == pytest.approx(
        convection.velocity[3, 1].item()
    )
    assert float(table["block2", "erosion", "metric_angular", "0"]) == pytest.approx(erosion.metric[0, 2].item())
    assert (table["block1", "dilation", "alpha", ""], len(table)) == ("0.65", 1 + 9 * (2 + 4) + 4)


def test_pde_parameters_are_named_on_each_space_and_for_custom_terms():
    def names(**keys):
        return {
            key.removeprefix("block1/"): list(value.shape)
            for key, value in pde_parameters(build("segmenter", **keys)).items()
        }

    full = names(layer="cde_r2", options={"terms": ["erosion", "erosion"], "full_metric": True, "train_alpha": True})
    assert list(full)[4:] == [f"erosion2/{name}" for name in ("metric_x", "metric_y", "metric_x_y", "alpha")]
    assert names(layer="convection", dimensions=3, orientations=6) == {"convection/velocity_forward": [2]}
    assert names(layer="finsler")["dilation/weights"] == [2, 4]
    assert names(layer="cnn") == {}


@pytest.mark.parametrize(
    ("config", "unused", "used"),
    [
        ("folder/pde", "alpha kernel_size tail padded size_multiple input_floor", "orientations depth layer"),
        ("drive/cnn6", "alpha orientations projection initial_velocity", "kernel_size stem_size"),
        ("drive/cde6_r2", "orientations", "alpha kernel_size"),
        (
            "drive/cde6 model.options.terms=[convection] model.options.train_alpha=true",
            "alpha options.train_alpha",
            "options.terms",
        ),
        ("drive/cde6 model.options.terms=[diffusion] model.options.diffusion_alpha=1", "alpha", "kernel_size"),
        ("drive/cde6 model.options.alpha=0.7", "alpha", "options.alpha"),
        (
            "drive/cde6 model.network=torch.nn.Identity model.options.time=2",
            "layer depth options.time",
            "size_multiple",
        ),
        ("folder/tuned model.architecture=dense", "depth width pooling skips", "alpha activation"),
        ("folder/quick", "stem_size lift projection", "width pooling"),
        ("rotnist/lenet5", "layer width", "dropout"),
        ("rotnist/cde4", "head_bias", "tail dropout"),
    ],
)
def test_unused_keys(config, unused, used):
    name, *overrides = config.split()
    spec, state = load_config(name, parse_overrides(overrides)).model, torch.get_rng_state()
    found = {key.removeprefix("model.") for key in unused_keys(spec)}
    assert torch.equal(torch.get_rng_state(), state)
    assert found >= set(unused.split())
    assert not found & set(used.split())

    # A key that is never read cannot matter, whatever its value.
    spoiled = dataclasses.replace(spec, **{key: object() for key in found if "." not in key})
    images, outputs = torch.rand(1, spec.in_channels, 28, 28), []
    for each in (spec, spoiled):
        torch.manual_seed(0)
        outputs.append(build_network(each).eval()(images))
    assert torch.equal(*outputs)


def test_nothing_is_called_unused_if_the_network_could_still_read_it():
    @register_architecture("lazy")
    class Lazy(nn.Identity):
        def __init__(self, in_channels, out_channels, layer):
            super().__init__()
            self.layer = copy.deepcopy(layer)

    assert unused_keys(ModelSpec("lazy")) == []


@pytest.mark.parametrize("size", [(12, 16), (13, 18), (15, 11)])
@pytest.mark.parametrize("layer", ["convection", "cde", "gcnn"])
def test_the_strided_network_is_exact_under_quarter_turns_at_any_size(layer, size):
    network = randomize(build("strided", layer=layer, depth=5, pooling=[0, 1, 0], input_highpass=1)).double()
    assert equivariance_error(network, torch.rand(1, 3, *size).double(), 90) < 1e-12


def test_the_quick_networks_have_few_parameters():
    assert max(count_parameters(build_model(name)) for name in ("folder/quick", "volume/quick")) <= 6000


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_strided_unet_computes_what_monais_does(dimensions):
    from monai.networks.nets import UNet

    theirs = UNet(dimensions, 3, 1, (16, 32, 64), (2, 2), num_res_units=2, norm="batch").eval()
    ours = build("strided_unet", dimensions=dimensions).eval()
    unet = ours.body
    in_their_order = nn.Sequential(*unet.down, unet.bottom, unet.up[0], unet.refine[0], unet.up[1], unet.refine[1])
    names = in_their_order.state_dict()
    in_their_order.load_state_dict(dict(zip(names, randomize(theirs).state_dict().values(), strict=True)))
    images = torch.rand(1, 3, *[8] * dimensions)
    assert_all_close([ours(images)], [theirs(images).detach()], 1e-5)
