"""Terms that users state: the open tables, and what a formula gets from them."""

import math

import pytest
import torch
from support import assert_all_close, assert_matches_reference, train_step

import pdegcnn
from pdegcnn import nn, ops
from pdegcnn.geometry import kernels
from pdegcnn.inspection import parameters
from pdegcnn.layers.curvature import MeanCurvature
from pdegcnn.models.receptive_field import receptive_field
from pdegcnn.nn.chain import chain
from pdegcnn.tasks.optimizers import learning_rate_factors

SHAPES = {"m2": (8, 6, 7), "r2": (6, 7), "m3": (14, 3, 4, 5), "r3": (3, 4, 5)}


def features(space):
    return torch.randn(2, 2, *SHAPES[space], dtype=torch.float64)


def squared(c, metric):
    return torch.tensordot(metric, c * c, 1)


def morphological(c, t, w):
    return kernels.morphological(squared(c, w), 0.65, t)


def gaussian(c, t, w):
    return torch.exp(-squared(c, w) / (4 * t))


def scaled(c, t, w, gain):
    return gain * morphological(c, t, w)


def drifting(c, drift):
    return c.square().sum(0) * torch.tensordot(drift, c.sign(), 1).exp()


@pytest.mark.parametrize("space", SHAPES)
def test_the_built_in_terms_can_be_stated(space):
    u, c = features(space), ops.coordinates(SHAPES[space][0], 3, space=space, dtype=torch.float64)
    w = 0.3 + torch.rand(2, len(c), dtype=torch.float64)
    for built_in, operator, module, formula, more in (
        (ops.dilation, ops.max_plus, nn.MaxPlus, morphological, {}),
        (ops.erosion, ops.min_plus, nn.MinPlus, morphological, {}),
        (ops.diffusion, ops.weighted_sum, nn.WeightedSum, gaussian, {"normalize": True}),
    ):
        found = [
            built_in(u, w, 3, t=0.7, space=space, distance=squared),
            operator(u, formula(c, 0.7, w), space=space, **more),
            module(formula, {"w": w}, space, kernel_size=3, **more)(u, 0.7),
        ]
        assert_all_close(found, [built_in(u, w, 3, t=0.7, space=space)] * 3, 1e-12)


def test_coordinates_lead_from_the_tap_to_the_output_point():
    u, c = features("m2"), ops.coordinates(8, 3, dtype=torch.float64)
    step = torch.tensor([1.0, 0, 0], dtype=torch.float64)
    chosen = (c.movedim(0, -1) == step).all(-1).double().expand(2, -1, -1, -1, -1)
    assert_all_close([ops.weighted_sum(u, chosen)[:, :, ::2]], [ops.convection(u, step.expand(2, 3))[:, :, ::2]], 1e-12)
    assert torch.equal(c.rot90(-1, (-2, -1)).roll(2, 1), c)


@pytest.mark.parametrize("space", SHAPES)
def test_costs_may_be_negative_infinite_and_dear_at_the_centre(space):
    costs = torch.randn(2, *ops.coordinates(SHAPES[space][0], 3, space=space).shape[1:], dtype=torch.float64)
    costs[..., 0, 1] = math.inf
    for operator in (ops.max_plus, ops.min_plus):
        assert_matches_reference(lambda u, costs, op=operator: op(u, costs, space=space), features(space), costs)


def block(channels, formula=morphological):
    start = {"w": 0.3 + torch.rand(channels, 3)}
    terms = nn.Convection(channels), nn.MaxPlus(formula, start), nn.MinPlus(formula, start)
    return nn.Splitting(*terms)


def test_stated_terms_are_fused_and_a_network_evaluates_their_formula_once():
    global seen
    seen = []

    def noting(c, t, w):
        seen.append(len(w))
        return morphological(c, t, w)

    pdegcnn.register_layer("stated")(lambda n, out: torch.nn.Sequential(block(n, noting), nn.MixNorm(n, out)))
    network = pdegcnn.build_model("drive/cde6", "model.layer=stated", "model.width=3")
    seen.clear()
    network(torch.rand(2, 3, 8, 8))
    assert seen == [4 * 2 * 3]
    assert [list(tables) for tables in block(2).passes(features("m2"))] == [["shift", "dilation", "erosion"]]


def test_shared_tables_keep_each_terms_own_formula_settings_and_parameters():
    def drift():
        return {"drift": torch.randn(2, 3) / 3}

    gain = torch.rand(2, 1, 1, 1, 1).double()

    def closure(c, t, w):
        return gain * morphological(c, t, w)

    class Halved(nn.Dilation):
        def forward(self, u, t=1.0):
            return super().forward(u, t) / 2

    class Logarithms(nn.Erosion):
        metric = property(lambda self: self.weight.exp())

    start = {"w": torch.rand(2, 3)}
    terms = [nn.Dilation(2, distance=drifting, parameters=drift()), nn.Erosion(2, distance="combined"), nn.Erosion(2)]
    terms += [nn.Diffusion(2, distance=drifting, parameters=drift()), nn.Diffusion(2, alpha=0.65), Halved(2)]
    terms += [nn.MaxPlus(gaussian, start), nn.WeightedSum(gaussian, start), nn.MinPlus(gaussian, start, kernel_size=3)]
    terms += [
        Logarithms(2),
        *block(2).terms,
        *block(2, closure).terms,
        nn.Erosion(2, distance=drifting, parameters=drift()),
    ]

    class Chained(torch.nn.Sequential):
        def forward(self, u):
            return chain(u, nn.Splitting(*self))

    u = features("m2")
    in_turn = torch.nn.Sequential(*terms).double()
    for parameter in in_turn.parameters():  # a closing with equal costs has ties, which rounding would decide
        parameter.data += torch.rand_like(parameter) / 3
    assert_all_close(train_step(Chained(*in_turn), u), train_step(in_turn, u), 1e-10)
    assert torch.equal((term := Logarithms(2))(u), ops.erosion(u, term.weight.exp()))


def test_a_formula_is_not_rounded_by_autocast_and_cannot_spoil_the_coordinates():
    def careless(c, metric):
        return squared(c.mul_(2), metric) / 4

    u, metric = features("m2").float(), torch.rand(2, 3)
    with torch.autocast("cpu"):
        found = [ops.dilation(u, metric, distance=careless) for _ in "ab"]
    assert_all_close(found, [ops.dilation(u, metric)] * 2, 1e-6)


def test_reach_is_stated_unless_a_subclass_has_its_own_forward():
    class Twice(nn.Dilation):
        def forward(self, u, t=1.0):
            return super().forward(super().forward(u, t), t)

    like = torch.zeros(1, 1, 4, 1, 1)
    dilation = nn.MaxPlus(morphological, {"w": torch.ones(1, 3)}, kernel_size=(9, 3, 7))
    assert receptive_field([dilation], like, 2).reach == 3
    assert receptive_field([Twice(1, kernel_size=3)], like, 2).reach == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda c, t, w: squared(c, w) * torch.arange(5), r"not equivariant.* term 'terms.1' \(MaxPlus of <lambda>\)"),
        (lambda c, t, w: squared(c, w / w.sum()), r"'terms.1' \(MaxPlus of <lambda>\) that must treat each channel"),
        (lambda c, t, w: squared(c, w.view(3, 3)), "must treat each channel on its own"),
    ],
)
def test_check_layer_names_a_faulty_formula(formula, message):
    class Faulty(nn.Splitting):
        def __init__(self, in_channels, out_channels):
            super().__init__(*block(in_channels, formula).terms)

        def forward(self, u):
            return super().forward(u)[:, [0, 1, 2, 0]]

    pdegcnn.register_layer("faulty")(Faulty)
    with pytest.raises(AssertionError, match=message):
        pdegcnn.testing.check_layer("faulty")


def test_stated_terms_learn_at_the_rate_of_the_pde():
    network = pdegcnn.build_model("drive/cde6", "model.layer=free", "model.depth=3")
    network.blocks.block1[0].terms.append(MeanCurvature(16))
    assert set(learning_rate_factors(network, {"pde": 3})) == set(network.blocks.block1[0].parameters())


@pytest.mark.parametrize("config", ["drive/cde6", "volume/cde6"])
def test_inspect_draws_how_a_formula_spreads_a_point(config):
    network = pdegcnn.build_model(
        config, "model.layer=finsler", "model.depth=3", "model.width=1", "model.kernel_size=3"
    )
    next(term for term in network.modules() if type(term) is nn.Dilation).weights.data[0] = torch.tensor(
        [0.0, 99, 99, 99]
    )
    mosaic = torch.as_tensor(parameters.draw_tables(network).axes[0].images[0].get_array().filled(0))
    assert (mosaic[:, :3] > 0.5).nonzero().tolist() == [[len(mosaic) // 2, 1], [len(mosaic) // 2, 2]]
    assert parameters.draw_kernels(network) is None


U, W = torch.zeros(1, 2, 4, 5, 5), torch.ones(2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.max_plus(U, torch.zeros(4, 3, 3, 3)), r"costs must be \[C, O, layers, height, width\] on M₂"),
        (lambda: ops.min_plus(U, torch.zeros(2, 4, 3, 3, 2)), "with an odd stencil"),
        (lambda: ops.weighted_sum(U, torch.zeros(2, 8, 3, 3, 3)), r"weights must be \[2, 4, 3, 3, 3\]"),
        (lambda: ops.max_plus(U, torch.zeros(2, 4, 7, 3, 3)), r"costs must be \[2, 4, 5, 3, 3\]"),
        (lambda: ops.coordinates(0), "orientations must be"),
        (lambda: ops.coordinates(8, space="m3"), "M₃ has 6, 14"),
        (lambda: ops.coordinates(1, space="m3"), "M₃ has 6, 14"),
        (lambda: ops.dilation(U, W, distance=lambda c, metric: c[0]), r"<lambda> must return \[2, 4, 5, 5, 5\]"),
        (lambda: ops.dilation(U, W, distance="halfangle"), "Did you mean 'half_angle'"),
        (lambda: nn.Dilation(2, "m3", distance="combined"), "'combined' is defined on M₂ only, not on M₃"),
        (lambda: nn.Dilation(2, distance="combined", full_metric=True)(U), "takes a diagonal metric"),
        (lambda: nn.Dilation(2, parameters={"drift": W}), "for a distance of your own"),
        (lambda: nn.Dilation(3, distance=drifting, parameters={"drift": W}), "'drift' must have 3 channels first"),
        (lambda: nn.MaxPlus(gaussian, {"forward": W}), "cannot be called 'forward'"),
        (lambda: nn.MaxPlus(gaussian, {"w": 1.0}), "'w' must be a tensor"),
        (lambda: nn.MaxPlus(gaussian, {}), "at least one tensor"),
        (lambda: nn.MaxPlus(gaussian, {"w": W[:1]})(U), r"w must be \[2, 3\]"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
