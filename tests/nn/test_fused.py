"""The CPU's fused paths against torch's own operators."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_all_close,
    assert_matches_reference,
    assert_step_matches_reference,
    differentiate,
    randomize,
    threads,
    train_step,
)

import pdegcnn
from pdegcnn.nn import BatchNorm, GroupConv, Lift, MixNorm, Projection
from pdegcnn.nn.chain import chain
from pdegcnn.nn.norm import mix_and_normalize
from pdegcnn.nn.pooling import Resample
from pdegcnn.nn.residual import Residual
from pdegcnn.ops import dispatch
from pdegcnn.ops.native.library import native


@given(
    st.sampled_from([1, 2, 3, 7, 16]),
    st.sampled_from([None, 1, 2, 5, 13]),
    st.sampled_from([(2, 1, 1, 3), (1, 3, 5, 7), (3, 8, 8, 8), (2, 4, 33, 67), (3, 17, 19), (1, 131, 127)]),
)
def test_mix_and_batch_norm(in_channels, out_channels, shape):
    module = MixNorm(in_channels, out_channels) if out_channels else BatchNorm(in_channels)
    torch.nn.init.normal_(module.norm.weight)
    u = torch.randn(in_channels, *shape, dtype=torch.float64).transpose(0, 1) + 3
    assert_step_matches_reference(module.double(), u)


def test_statistics_stay_accurate_under_a_huge_mean_and_on_a_constant():
    module, u = MixNorm(3, 3), 1e4 + torch.randn(2, 3, 8, 40, 40)
    found, expected = train_step(module, u), train_step(copy.deepcopy(module).double(), u.double())
    assert_all_close(found[-3:-2], expected[-3:-2], 1e-6)  # the variance
    assert_step_matches_reference(module.double(), torch.full((2, 3, 4, 5, 5), 0.5, dtype=torch.float64))


class Chained(torch.nn.Sequential):
    def forward(self, u):
        return chain(u, *self)


def layers(terms, space, channels, skip, relu):
    kinds = {"c": pdegcnn.nn.Convection, "d": pdegcnn.nn.Dilation, "e": pdegcnn.nn.Erosion, "f": pdegcnn.nn.Diffusion}
    pde = [kinds[term](channels[0], space, **{} if term == "c" else {"kernel_size": 3}) for term in terms]
    block = torch.nn.Sequential(pdegcnn.nn.Splitting(*pde), MixNorm(*channels))
    return randomize(torch.nn.Sequential(Residual(block) if skip else block, *[torch.nn.ReLU()] * relu)).double()


@pytest.mark.parametrize("terms", ["c", "cde", "e", "cfd"])
@pytest.mark.parametrize(("skip", "relu"), [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize(
    ("space", "shape"),
    [("m2", (8, 4, 9, 21)), ("r2", (2, 2, 3)), ("r2", (2, 90, 161)), ("m3", (8, 6, 3, 17, 5)), ("r3", (2, 4, 5, 18))],
)
def test_a_block_equals_torch_s_own_sums_and_relus(terms, skip, relu, space, shape):
    """A batch of 8, or a large image, is taken in tiles. The others are too few for that."""
    plain = layers(terms, space, (3, 3) if skip else (3, 7), skip, relu)
    u = torch.randn(shape[0], 3, *shape[1:], dtype=torch.float64)
    assert_all_close(train_step(Chained(*plain), u), train_step(plain, u), 1e-10)
    with torch.no_grad():
        assert_all_close([chain(u, plain.eval())], [plain(u)], 1e-10)


@pytest.mark.parametrize(("channels", "skip"), [((13, 13), True), ((13, 5), False)])
def test_a_convection_block_in_several_bands_and_groups_of_images(channels, skip):
    plain, u = layers("c", "m2", channels, skip, True), torch.randn(5, 13, 4, 37, 29, dtype=torch.float64)
    runs = []
    for count in (1, 3):
        with threads(count):
            runs.append(train_step(Chained(*plain), u))
    assert all(map(torch.equal, *runs))
    assert_all_close(runs[0], train_step(plain, u), 1e-10)


@pytest.mark.parametrize("speed", [0, 1000], ids=["at rest", "out of the image"])
def test_a_convection_block_s_statistics_stay_accurate_under_a_huge_mean(speed):
    block, u = Chained(*layers("c", "m2", (3, 3), False, False)), 1e4 + torch.randn(2, 3, 8, 40, 40)
    block[0][0].terms[0].velocity.data[:] = torch.tensor([speed, 0, 0])
    found, expected = train_step(copy.deepcopy(block).float(), u), train_step(block, u.double())
    assert_all_close(found[-3:-2], expected[-3:-2], 1e-6)  # the variance


@pytest.mark.parametrize("shape", [(2, 3, 5), (2, 4, 33, 37)], ids=str)
@pytest.mark.parametrize("module", [BatchNorm(3), MixNorm(3, 3)], ids=["alone", "mixed"])
def test_a_normalisation_takes_a_skip_and_a_relu(module, shape):
    class Finished(torch.nn.Sequential):
        def forward(self, u):
            return mix_and_normalize(u, self[0], u.flip(-1), relu=True)

    u = torch.randn(shape[0], 3, *shape[1:], dtype=torch.float64)
    assert_step_matches_reference(Finished(randomize(module).double()), u)


def test_a_block_learns_on_features_without_a_gradient_and_with_a_frozen_pde():
    plain, u = layers("cd", "m2", (2, 2), True, True), torch.randn(2, 2, 4, 5, 9, dtype=torch.float64)
    for frozen in (plain[0].block[0].terms[0], plain[0].block[0]):
        frozen.requires_grad_(False)
        learning = [parameter for parameter in plain.parameters() if parameter.requires_grad]
        found, expected = (torch.autograd.grad(out.square().sum(), learning) for out in (chain(u, plain), plain(u)))
        assert_all_close(found, expected, 1e-10)


def test_the_operators_of_a_block_state_their_shapes_and_gradients():
    def leaf(*shape):
        return torch.randn(shape, requires_grad=True)

    pdegcnn.ops.backend()
    u, costs, ones = torch.randn(2, 3, 4, 5, 9), torch.rand(3, 4, 3, 3, 3), torch.ones(3)
    steps, offsets, weights = native.shift_table(torch.randn(3, 3), 4, 1.0)
    mix, statistics = (torch.rand(3, 3), ones), torch.rand(15).double()
    learned = leaf(*weights.shape), leaf(3, 3), leaf(3), leaf(3)
    for operator, *arguments in (
        (native.convection_block, leaf(*u.shape), steps, offsets, *learned, 1e-5, True, True),
        (native.convection_block_backward, u, u, steps, offsets, weights, *mix, statistics, u, True),
        (native.normalize, leaf(*u.shape), leaf(3, 3), leaf(3), leaf(3), 1e-5, leaf(*u.shape), True),
        (native.normalize_backward, u, u, None, ones, torch.rand(9).double(), u, True),
        (native.block, u, None, None, None, costs, None, torch.rand(2, 3), ones[:2], ones[:2], False, True),
        (native.lift, leaf(2, 3, 5, 9), leaf(2, 4, 3, 3, 5), leaf(2), True),
    ):
        checks = "test_schema", "test_autograd_registration", "test_faketensor"
        assert set(torch.library.opcheck(operator.default, arguments, test_utils=checks).values()) == {"SUCCESS"}


def test_a_lift_takes_a_relu():
    lift = Lift(2, 3, 3).double()
    gain, bias = torch.randn(2, 3, dtype=torch.float64)
    assert_matches_reference(lambda images: lift.affine(images, gain, bias, True), torch.randn(2, 2, 7, 19).double())


def test_a_relu_keeps_nan():
    plain, u = layers("c", "m2", (2, 2), True, True).eval(), torch.randn(8, 2, 4, 12, 20, dtype=torch.float64)
    u[3, 1, 2, 6, 9] = torch.nan
    with torch.no_grad():
        torch.testing.assert_close(chain(u, plain), plain(u), equal_nan=True)


def test_an_image_s_own_statistics_take_the_kernels():
    network = randomize(pdegcnn.build_model("drive/tuned", "model.depth=3", "model.statistics=image")).double()
    images = torch.rand(2, 3, 9, 9, dtype=torch.float64)
    with torch.profiler.profile() as profile:
        network(images)
    assert "aten::batch_norm" not in {event.name for event in profile.events()}
    assert_step_matches_reference(network, images, 1e-8)


def test_frozen_statistics_still_give_gradients():
    module = randomize(MixNorm(3, 4)).double().eval()
    assert_matches_reference(module, torch.randn(2, 3, 4, 5, 6, dtype=torch.float64))


@pytest.mark.parametrize("module", [Projection(), Resample(5), Resample(14), Resample(30)], ids=repr)
def test_pooling_with_ties(module):
    assert_matches_reference(module, torch.randn(2, 3, 4, 24, 19, dtype=torch.float64).round())


@given(st.data())
def test_reflection_up_to_the_far_edge(data):
    size = [data.draw(st.sampled_from([1, 2, 3, 5, 9, 35])) for _ in "yx"]
    margins = [data.draw(st.integers(0, extent - 1)) for extent in size]
    u = torch.randn(*size, 2, 3, 2, dtype=torch.float64).movedim((0, 1), (3, 4))
    assert_matches_reference(lambda u: dispatch.reflect(u, margins), u)


@pytest.mark.parametrize(("shape", "margins"), [((2, 3, 4, 5), [3, 1]), ((1, 2, 6, 3, 1, 5), [2, 0, 1])], ids=str)
def test_deterministic_reflection_avoids_the_backward_that_cuda_refuses(shape, margins):
    u = torch.randn(shape, dtype=torch.float64)
    expected = differentiate(lambda u: dispatch.reflect(u, margins), u)
    torch.use_deterministic_algorithms(True)
    try:
        with torch.profiler.profile() as profile:
            found = differentiate(lambda u: dispatch.reflect(u, margins), u)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not any("reflection_pad" in event.name for event in profile.events())
    assert_all_close(found, expected, 1e-14)


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_lift_and_group_convolution(padding):
    assert_step_matches_reference(Lift(3, 5, 7, 8, padding).double(), torch.randn(2, 3, 17, 80).double())
    assert_step_matches_reference(GroupConv(3, 7, 5, padding).double(), torch.randn(2, 3, 8, 12, 9).double())


@given(
    st.sampled_from([(1, 1), (3, 2), (2, 7)]),
    st.sampled_from([1, 3, (5, 3), 7]),
    st.sampled_from([1, 2, 5, 8, 12]),
    st.sampled_from([(1, 7, 7), (3, 28, 28), (2, 9, 401), (40, 11, 8)]),
)
def test_lifts_of_any_shape(channels, size, orientations, shape):
    images = torch.randn(shape[0], channels[0], *shape[1:], dtype=torch.float64)
    assert_step_matches_reference(Lift(*channels, size, orientations, "valid").double(), images)


def test_projection_spreads_nan_from_any_orientation():
    u = torch.randn(1, 2, 3, 70, 70)
    u[0, 1, [0, 1, 2], [0, 30, 69], 69] = torch.nan
    torch.testing.assert_close(Projection()(u), u.amax(2), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "settings",
    [
        ["model.width=70"],
        ["model.pointwise=[2]", "model.options.iterations=2"],
        ["model.options.train_alpha=true", "model.options.full_metric=true"],
        ["model.layer=cdde_r2"],
    ],
    ids=str,
)
def test_a_network_equals_its_modules_called_one_by_one(settings):
    """A network computes all its tables at once, and in inference folds the stem's normalisation into the lift."""
    plain = ["model.dropout=0", "model.input_highpass=0", "model.input_contrast=0"]
    network = randomize(pdegcnn.build_model("drive/cde6", *plain, *settings)).double()
    in_turn = torch.nn.Sequential(*network.stem, *network.blocks, network.head)
    images = torch.rand(2, 3, 12, 12, dtype=torch.float64)
    assert_all_close(train_step(network, images), train_step(in_turn, images), 1e-9)


@pytest.mark.parametrize("name", ["drive/cde6", "drive/cdde6", "drive/gcnn6", "rotnist/cde4"])
def test_whole_networks(name):
    network = randomize(pdegcnn.build_model(name, "model.dropout=0", "model.width=4", "model.depth=4")).double()
    images = torch.rand(2, network.spec.in_channels, 28, 28, dtype=torch.float64)
    assert_step_matches_reference(network, images, 1e-8)


def test_the_same_bits_for_any_number_of_threads():
    network = randomize(pdegcnn.build_model("drive/cde6", "model.dropout=0", "model.width=5"))
    network.head[1] = torch.nn.Identity()  # torch's convolution sums in an order that depends on the threads
    images, runs = torch.rand(3, 3, 70, 90), []
    for count in (1, 2, 5):
        with threads(count):
            runs.append(train_step(network, images))
    assert all(torch.equal(a, b) for run in runs[1:] for a, b in zip(run, runs[0], strict=True))


def test_recycled_memory_is_never_shared_by_live_tensors():
    module, u = BatchNorm(2).eval(), torch.randn(1, 2, 8, 256, 256)
    with torch.no_grad():
        kept = [module(u + shift) for shift in range(3)]
        address = kept.pop(1).data_ptr()
        kept.insert(1, module(u + 1))
    assert all(torch.allclose(out, (u + shift) / (1 + 1e-5) ** 0.5, atol=1e-6) for shift, out in enumerate(kept))
    assert address not in (kept[0].data_ptr(), kept[2].data_ptr())


@pytest.mark.parametrize("terms", ["[]", "[dilation]"])
def test_inference_leaves_its_input_alone(terms):
    block = randomize(pdegcnn.build_model("drive/cde6", f"model.options.terms={terms}").blocks.block1).eval()
    u = torch.randn(1, 16, 4, 20, 31)
    before, expected = u.clone(), block(u)
    with torch.no_grad():
        torch.testing.assert_close(block(u), expected)
    assert torch.equal(u, before)


@pytest.mark.parametrize("hooked", ["stem.0", "blocks.block1.0", "blocks.block1.0.terms.0", "every module"])
def test_hooks_see_in_inference_what_they_see_with_gradients(hooked):
    network = randomize(pdegcnn.build_model("drive/cde6", "model.options.terms=[diffusion]", "model.depth=3")).eval()
    images, kept = torch.rand(1, 3, 20, 31), []
    everywhere = torch.nn.modules.module.register_module_forward_hook
    register = everywhere if hooked == "every module" else network.get_submodule(hooked).register_forward_hook
    with register(
        lambda module, inputs, out: kept.append(out.detach()) if "pdegcnn" in type(module).__module__ else None
    ):
        network(images)
        count = len(kept)
        with torch.no_grad():
            network(images)
    assert count > 0
    assert_all_close(kept[count:], kept[:count], 1e-5)


def test_a_plugin_gets_the_shortcuts_of_a_built_in_block():
    @pdegcnn.register_layer("twin")
    class Twin(torch.nn.Sequential):
        def __init__(self, in_channels, out_channels):
            terms = (term(in_channels) for term in (pdegcnn.nn.Convection, pdegcnn.nn.Dilation, pdegcnn.nn.Erosion))
            super().__init__(pdegcnn.nn.Splitting(*terms), MixNorm(in_channels, out_channels))

    def operators(layer):
        network = pdegcnn.build_model("drive/cde6", f"model.layer={layer}").eval()
        with torch.no_grad():
            network(images := torch.rand(1, 3, 12, 12))
            with torch.profiler.profile() as profile:
                network(images)
        return {event.key: event.count for event in profile.key_averages()}

    found = operators("twin")
    assert found == operators("cde")
    assert (found["pdegcnn::block"], found["pdegcnn::shift_table"]) == (4, 1)  # four blocks, one table of shifts


@pytest.mark.parametrize("hooked", ["stem", "blocks", "blocks.block1"])
def test_hooks_on_containers_are_called(hooked):
    network, calls = pdegcnn.build_model("drive/cde6", "model.depth=3"), []
    network.get_submodule(hooked).register_full_backward_hook(lambda *_: calls.append("backward"))
    network(torch.rand(2, 3, 12, 12, requires_grad=True)).sum().backward()
    assert calls == ["backward"]
