import pytest
import torch
from support import assert_all_close, randomize, using

from pdegcnn import InputError, build_model, equivariance_error
from pdegcnn.config.files import config_names
from pdegcnn.models.inputs import normalize
from pdegcnn.models.networks import check_output_shape
from pdegcnn.models.parameter_counts import count_parameters, parameters_by_type
from pdegcnn.models.receptive_field import _measure_reach, receptive_field
from pdegcnn.models.spec import ModelSpec
from pdegcnn.models.tiling import TiledInference

PAPER = {"drive/cnn6": 47352, "drive/gcnn6": 39258, "drive/cde6": 4128}
PAPER |= {"drive/cnn12": 129432, "drive/gcnn12": 114378, "drive/cde12": 3678}
PAPER |= {"rotnist/lenet5": 44426, "rotnist/gcnn4": 12700, "rotnist/cde4": 2542}
SMALL = ("model.width=3", "model.final_width=3", "model.depth=4")


def test_the_papers_parameter_counts():
    assert {name: count_parameters(build_model(name)) for name in PAPER} == PAPER
    assert count_parameters(build_model("rotnist/cde4_invariant")) <= 2542


@pytest.mark.parametrize(
    ("name", "counts"),
    [("drive/cde6", (2352, 192, 192, 192, 1040, 160)), ("drive/cde12", (1470, 300, 300, 300, 1076, 232))],
)
def test_the_papers_parameters_by_type(name, counts):
    types = ("lifting", "convection", "dilation", "erosion", "linear", "batch norm")
    assert parameters_by_type(build_model(name)) == dict(zip(types, counts, strict=True))


def test_terms_are_chosen_by_config():
    assert count_parameters(build_model("drive/cdde6").blocks.block1[0]) == 12 * 16
    types = parameters_by_type(build_model("drive/cde6", "model.options.terms=[diffusion,erosion]"))
    assert {"convection", "diffusion", "dilation", "erosion"} & set(types) == {"diffusion", "erosion"}


@pytest.mark.parametrize("name", config_names())
def test_every_shipped_config_runs_and_trains_every_parameter(name):
    network = build_model(name)
    size = [28 if network.spec.dimensions == 2 else 12] * network.spec.dimensions
    check_output_shape(network, size[0])
    network(torch.rand(2, network.spec.in_channels, *size)).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize(
    "changes",
    [
        "model.layer=cde",
        "model.layer=gcnn",
        "model.layer=cdde model.orientations=12 model.projection=mean",
        "model.alpha=0.5 model.orientations=4 model.lift=cake",
        "model.layer=cdde model.orientations=4 model.options.full_metric=true model.options.train_alpha=true",
        "model.options.iterations=2 model.options.time=3",
    ],
)
def test_quarter_turns_are_exact(backend, changes):
    network = randomize(build_model("drive/cde6", *SMALL, *changes.split())).double()
    with torch.no_grad(), using(backend):
        for parameter in network.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        images = torch.rand(1, 3, 13, 18, dtype=torch.float64)
        assert max(equivariance_error(network, images, angle) for angle in (90, 180, -90)) < 1e-12
    assert network.training


def test_the_invariant_classifier_is_and_the_papers_is_not():
    images = torch.rand(3, 1, 28, 28, dtype=torch.float64)
    invariant, papers = (randomize(build_model(name)).double() for name in ("rotnist/cde4_invariant", "rotnist/cde4"))
    assert max(equivariance_error(invariant, images, angle) for angle in (90, 180, 270)) < 1e-12
    assert equivariance_error(papers, images, 90) > 1e-3


def test_equivariance_error_sees_a_cnn_and_turns_the_same_way_at_every_angle():
    images = torch.rand(1, 3, 32, 32)
    cnn = build_model("drive/cnn6", *SMALL)
    torch.optim.swa_utils.update_bn([images], cnn)
    assert equivariance_error(cnn, images, 90) > 0.1
    assert equivariance_error(torch.nn.Identity(), images, 33) == 0

    class Ramp(torch.nn.Module):
        def forward(self, images):
            return images[:, 0, :, 16:].sum((1, 2))[:, None] + images[:, 0, :10].sum((1, 2))[:, None]

    assert equivariance_error(Ramp(), images, 90) == pytest.approx(
        equivariance_error(Ramp(), images, 90.0001), rel=0.02
    )


@pytest.mark.parametrize("name", ["drive/cde6", "drive/cdde6_r2", "drive/gcnn6", "drive/cnn6"])
def test_tiles_equal_the_whole_image(name):
    network, image = (
        randomize(build_model(name, *SMALL, "model.input_highpass=1")).double().eval(),
        torch.rand(1, 3, 131, 150).double(),
    )
    with torch.no_grad():
        assert_all_close([TiledInference(network, tile=72)(image)], [network(image).float()], 1e-7)


def test_the_input_contrast_follows_its_formula_and_has_a_gradient_on_flat_images():
    spec = ModelSpec(input_highpass=2, input_contrast=0.05)
    images = torch.rand(2, 3, 20, 30, dtype=torch.float64)
    detail = normalize(images, ModelSpec(input_highpass=2))
    torch.testing.assert_close(normalize(images, spec), (detail / (0.05 * (images - detail + 0.05))).asinh())
    floored = normalize(images, ModelSpec(input_highpass=2, input_contrast=0.05, input_floor=0.2))
    torch.testing.assert_close(floored, (detail / (0.05 * (images - detail + 0.2))).asinh())
    assert torch.autograd.gradcheck(lambda x: normalize(x, spec), torch.zeros(1, 1, 4, 4).double().requires_grad_())
    with pytest.raises(InputError, match="input_contrast needs model.input_highpass"):
        build_model("drive/cde6", "model.input_highpass=0")


def test_the_reach_follows_the_learned_convection_and_bounds_what_is_measured():
    network = build_model("drive/cde6", "model.width=1", "model.depth=3", "model.orientations=4").eval()
    arguments = [network.stem, network.blocks, network.head], torch.rand(1, 3, 9, 9), 2
    with torch.no_grad():
        assert receptive_field(*arguments).reach == 3 + 1 + 2 * 2
        network.blocks.block1[0].terms[0].velocity[0, 0] = 20
        assert receptive_field(*arguments).reach == _measure_reach(*arguments) == 28


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("drive/cde6", "inductor"),
        ("drive/cdde6_r2", "aot_eager"),
        ("drive/gcnn6", "aot_eager"),
        ("rotnist/cde4", "aot_eager"),
        ("rotnist/cde4_invariant", "aot_eager"),
    ],
)
def test_compiles_to_one_graph(name, backend):
    torch.compiler.reset()
    network = randomize(build_model(name, *SMALL, "model.depth=3", "model.dropout=0")).double()
    images, results = torch.rand(2, network.spec.in_channels, 20, 20, dtype=torch.float64), []
    for model in (network, torch.compile(network, fullgraph=True, backend=backend)):
        out = model(images)
        results.append([out.detach(), *torch.autograd.grad(out.sigmoid().sum(), list(network.parameters()))])
    assert_all_close(results[1], results[0], 1e-7)
    if backend == "aot_eager":
        with torch.no_grad():
            assert_all_close([model.eval()(images)], [network(images)], 1e-9)


@pytest.mark.parametrize(
    "name", ["drive/cde6", "drive/cdde6_r2", "drive/gcnn6", "rotnist/cde4", "rotnist/cde4_invariant"]
)
def test_bfloat16_autocast(device, name):
    network = randomize(build_model(name, *SMALL, "model.dropout=0")).to(device)
    images = torch.rand(4, network.spec.in_channels, 28, 28, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        out = network(images)
    out.float().sigmoid().sum().backward()
    assert (out.float() - network(images)).norm() < 0.05 * out.float().norm()
    assert all(
        parameter.grad.dtype == torch.float32 and parameter.grad.isfinite().all() for parameter in network.parameters()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("model.layer=cdee", "no layer 'cdee'. Did you mean 'cde"),
        ("model.options.iteration=2", "model.options.iteration is not an option.*'iterations'"),
        ("model.options.full_metric=maybe", "model.options.full_metric must be of type bool"),
        ("model.options.terms=[dilate]", "no 'dilate'. Did you mean 'dilation'"),
        ("model.options.time=-1", "time must be positive"),
        ("model.layer=cnn model.lift=cake", "needs a layer on M₂"),
    ],
)
def test_bad_layers_and_options(changes, message):
    with pytest.raises(InputError, match=message):
        build_model("drive/cde6", *changes.split())


def test_a_classifier_too_deep_for_its_images_is_refused():
    with pytest.raises(InputError, match="model.depth=5 fails on images of 12×12"):
        check_output_shape(build_model("rotnist/gcnn4", "model.depth=5"), 12)


RECIPE = ("model.activation=relu", "model.skips=true", "model.initial_velocity=2", "model.dropout=0")


@pytest.mark.parametrize("name", ["drive/cde6", "drive/cnn6", "drive/gcnn6", "rotnist/gcnn4"])
def test_skips_and_an_activation_go_around_any_layer(name):
    network = build_model(name, *SMALL, *RECIPE, "model.stem_width=3").double()
    images = torch.rand(2, network.spec.in_channels, 20, 20, dtype=torch.float64)
    u = network.stem(normalize(images, network.spec))
    for block in (network.blocks.block1.block, network.blocks.block2.block):
        assert (block[1].norm if name != "drive/cnn6" else block[1]).weight.eq(0.5).all()
        u = ((u[..., 2:-2, 2:-2] if name.startswith("rotnist") else u) + block(u)).relu()
    torch.testing.assert_close(network(images), network.head(u))
    expected = network.eval()(images)
    with torch.no_grad():  # where a mix works in place, and must spare what skips it
        torch.testing.assert_close(network(images), expected)


def test_the_recipes_options_keep_equivariance_and_set_the_first_velocities():
    network = build_model("drive/cde6", *RECIPE, "model.input_mix=[0,1,0]", "model.head_bias=true").double()
    velocities = torch.cat([p for name, p in network.named_parameters() if name.endswith("velocity")]).detach()
    assert velocities.abs().amax(0).tolist() == pytest.approx([2, 2, 0.6], rel=0.1)
    images = torch.rand(1, 3, 13, 18, dtype=torch.float64)
    assert equivariance_error(network, images, 90) < 1e-12
    assert torch.equal(network.eval()(images), network(images * torch.tensor([0, 1, 0])[:, None, None]))
    assert count_parameters(network) == 4128 - 2 * 16 * 49 + 1
