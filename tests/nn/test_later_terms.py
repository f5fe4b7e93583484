"""The mathematics of the terms that came after the paper. tests/models/test_plugins.py has their quarter turns."""

import math

import pytest
import torch
from support import assert_all_close, differentiate

from pdegcnn import InputError, build_model, nn, ops
from pdegcnn.geometry import se2
from pdegcnn.layers.curvature import MeanCurvature
from pdegcnn.layers.finsler import harmonic, one_way
from pdegcnn.layers.free import spline_costs
from pdegcnn.layers.registry import find_layer
from pdegcnn.layers.semifield import LogDiffusion
from pdegcnn.layers.shock import DiffusionShock
from pdegcnn.models.receptive_field import _measure_reach, receptive_field
from pdegcnn.ops import logarithmic
from pdegcnn.testing import check_layer

SHAPES = {"m2": (4, 6, 7), "r2": (6, 7), "m3": (6, 3, 4, 5), "r3": (3, 4, 5)}
pytestmark = pytest.mark.usefixtures("in_float64")


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def grid(radius, axes=2):
    """x, y[, z]"""
    return torch.meshgrid(*[torch.arange(-radius, radius + 1.0)] * axes, indexing="ij")[::-1]


def assign(term, **values):
    for name, value in values.items():
        term.get_parameter(name.replace("__", ".")).data[:] = torch.as_tensor(value)
    return term.requires_grad_(False)


@pytest.mark.parametrize("space", ["m2", "m3"])
def test_finsler_with_equal_weights_is_riemannian(space):
    u, metric = torch.randn(1, 2, *SHAPES[space]), torch.rand(2, 3)
    term = nn.Dilation(2, space, kernel_size=3, distance=one_way, parameters={"weights": metric[:, [0, 0, 1, 2]]})
    assert_all_close([term(u).detach()], [ops.dilation(u, metric, 3)], 1e-12)


def test_finsler_spreads_a_peak_forward_and_backward_at_their_own_costs():
    u = torch.full((1, 1, 4, 1, 5), -9.0).index_fill(4, torch.tensor(2), 0)
    out = nn.Dilation(1, alpha=1, distance=one_way, parameters={"weights": torch.tensor([[1.0, 3, 99, 99]])})(u)
    assert out[0, 0, 0, 0].tolist() == pytest.approx([-3, -3 / 4, 0, -1 / 4, -1])  # w·x²/4
    assert out[0, 0, 2, 0].tolist() == pytest.approx([-1, -1 / 4, 0, -3 / 4, -3])


def test_a_harmonic_ball_has_the_stated_radius():
    angle, p = torch.linspace(-3, 3, 9), torch.randn(1, 5)
    radius = (p[0, 0] + p[0, 1] * angle.cos() + p[0, 2] * angle.sin()).exp()
    radius *= (p[0, 3] * (2 * angle).cos() + p[0, 4] * (2 * angle).sin()).exp()
    assert_all_close([harmonic(radius * torch.stack((angle.cos(), angle.sin())), p)], [torch.ones(1, 9)], 1e-12)


def test_the_free_kernel_holds_every_quadratic_one():
    """Quadratic B-splines with the coefficients k² − h²/4, for knots k that are h apart, sum to x²."""
    u, metric, c = torch.randn(1, 1, 8, 6, 7), torch.tensor([[0.4, 2.0, 0.7]]), ops.coordinates(8, 3)
    steps = 2 * c.flatten(1).amax(1, keepdim=True) / 3
    a, b, theta = (metric.T - 1) / 4 * (torch.arange(-2, 3) ** 2 - 1 / 4) * steps**2
    term = nn.MaxPlus(spline_costs, {"coefficients": (a[:, None, None] + b[:, None] + theta)[None]}, kernel_size=3)
    assert_all_close([term(u, 0.6).detach()], [ops.dilation(u, metric, 3, alpha=1, t=0.6)], 1e-12)


@pytest.mark.parametrize("space", SHAPES)
def test_the_semifield_is_its_definition_and_diffusion_at_zero(space):
    u, term = torch.randn(1, 3, *SHAPES[space]), assign(LogDiffusion(3, space, 3), mu=[1.5, -2, 0])
    mu = term.mu.view(-1, *[1] * (u.dim() - 2))
    expected, plain = (ops.diffusion(v, term.metric, 3, t=0.7, space=space) for v in ((mu * u).exp(), u))
    assert_all_close([term(u, 0.7)[:, :2]], [(expected.log() / mu)[:, :2]], 1e-12)
    assert_all_close([term.float()(u.float(), 0.7)[:, 2]], [plain[:, 2]], 1e-5)


def test_the_semifield_solves_its_pde():
    """Under ∂u/∂t = Δu + μ‖∇u‖², the slope s·x rises by μ·s²·t."""
    u = 0.3 * grid(10)[0][None, None]
    out = assign(LogDiffusion(1, "r2", 21), weight=1, mu=2)(u, 0.8)
    assert float(out[0, 0, 10, 10]) == pytest.approx(2 * 0.3**2 * 0.8, rel=1e-6)


@pytest.mark.parametrize("space", SHAPES)
def test_the_ways_to_a_log_mean_exp_agree(space, monkeypatch):
    def operator(u, costs):
        return ops.log_mean_exp(u, costs, space=space)

    inputs = (
        30 * torch.randn(2, 2, *SHAPES[space]),
        torch.rand(2, *ops.coordinates(SHAPES[space][0], 3, space=space).shape[1:]),
    )
    expected = differentiate(operator, *inputs)
    assert_all_close(differentiate(operator, *(x.float() for x in inputs)), expected, 1e-5)
    monkeypatch.setitem(logarithmic._EXPONENTS, torch.float64, 1)
    assert_all_close(differentiate(operator, *inputs), expected, 1e-12)


def test_the_semifield_never_overflows_and_nears_a_dilation():
    u, term = torch.randn(1, 2, 4, 6, 7).float(), assign(LogDiffusion(2, kernel_size=3).float(), mu=[1e5, -1e5])
    out, gradient = differentiate(term, u)
    flat = torch.zeros(1, 4, 3, 3, 3)
    assert_all_close([out], [torch.cat((ops.max_plus(u[:, :1], flat), ops.min_plus(u[:, 1:], flat)), 1)], 1e-4)
    assert gradient.isfinite().all()


def test_derivatives_are_those_along_the_groups_curves():
    """Along p·exp(s·c), the slope is Σ cᵢ·first[i], and the second derivative is Σ cᵢ·cⱼ·second[i, j]."""

    def f(x, y, theta):
        return (0.3 * x * x - x * y + 0.7 * y * y + x - 2 * y) * (2 + torch.sin(theta + 1))

    theta, c, s = se2.angles(720), torch.tensor([0.7, -1.2, 0.9]), 1e-4
    first, second = ops.derivatives(f(*grid(1), theta[:, None, None])[None, None])
    before, here, after = (f(x, y, theta + turn) for x, y, turn in (se2.exp(k * s * c, theta) for k in (-1, 0, 1)))
    slope = sum(c[i] * first[i] for i in range(3))
    bend = sum((2 - (i == j)) * c[i] * c[j] * value for (i, j), value in second.items())
    expected = (after - before) / (2 * s), (after - 2 * here + before) / s**2
    assert_all_close([slope[0, 0, :, 1, 1], bend[0, 0, :, 1, 1]], expected, 1e-4)


@pytest.mark.parametrize(("space", "axes"), [("r2", 2), ("m2", 2), ("r3", 3)])
def test_curvature_shrinks_a_disc_and_a_ball_at_the_known_rate(space, axes):
    """r² = r₀² − 2(d − 1)·t, so the squared radius as an image rises evenly."""
    radius2 = sum(x * x for x in grid(12, axes))
    u = radius2.expand(1, 1, *[4] * (space == "m2"), *radius2.shape)
    rise = (assign(MeanCurvature(1, space, fastest=2))(u, 0.5) - u)[..., (radius2 >= 16) & (radius2 <= 36)]
    assert_all_close([rise], [torch.full_like(rise, 2 * (axes - 1) * 0.5)], 1e-3)


@pytest.mark.parametrize("space", ["m2", "r2", "r3"])
def test_curvature_is_stable_at_its_fastest_and_leaves_a_straight_edge(space):
    term = assign(MeanCurvature(2, space), logits=[[30.0], [30.0]])
    term.logits[1, 1] = -30
    noise = torch.randn(1, 2, *SHAPES[space])
    isotropic, degenerate = (term(noise, 20).flatten(2).std(2) / noise.flatten(2).std(2))[0]
    assert isotropic < 0.5
    assert degenerate < 1.05
    edge = (100.0 * (torch.arange(noise.shape[-1]) > 2)).expand_as(noise)
    assert_all_close([assign(term, logits=0)(edge)], [edge], 1e-4)


@pytest.mark.parametrize("space", ["m2", "r2", "r3"])
def test_shock_is_diffusion_at_low_contrast_and_sharpens_an_edge_at_high(space):
    u, term = torch.randn(1, 1, *SHAPES[space]), assign(DiffusionShock(1, space, 3), log_contrast=20)
    assert_all_close([term(u, 0.7)], [term.diffusion(u, 0.7)], 1e-12)

    x = torch.arange(12) - 5.5
    edge = (x / 3).tanh().expand(*u.shape[:-1], -1)
    assign(term, log_contrast=-20, log_softness=-20, dilation__weight=0.01, erosion__weight=0.01)
    assert_all_close([term(edge)], [torch.where(x > 0, term.dilation(edge), term.erosion(edge))], 1e-9)
    assert term(edge).diff().max() > 2 * edge.diff().max()


def test_shock_switches_by_the_left_invariant_derivatives():
    """For v = x·y at 45°, A₁v = (x + y)/√2, A₂v = (x − y)/√2, and A₁A₁v = 1 = −A₂A₂v."""
    u = math.prod(grid(3)).expand(1, 1, 8, 7, 7)
    term = assign(DiffusionShock(1, "m2", 3), log_metric=torch.tensor([1, 4, 1]).log(), log_contrast=0, log_softness=0)
    at = 0, 0, 1, 4, 4
    g, switch = 1 / (1 + 2), 2 / math.pi * math.atan(1 - 1 / 4)
    expected = g * term.diffusion(u)[at] + (1 - g) * (1 + switch * (term.erosion(u)[at] - 1))
    assert float(assign(term, smoothing__weight=1e4)(u)[at]) == pytest.approx(float(expected))


@pytest.mark.parametrize("name", ["finsler", "free", "shock", "curvature", "curvature_r2", "semifield"])
def test_the_stated_reach_is_the_measured_one(name):
    space = find_layer(name).space(2)
    terms = find_layer(name).build(space, 1, 1, {"kernel_size": 3}, {})[0].terms[1:]
    modules, like = [nn.Splitting(*terms).requires_grad_(False)], torch.zeros(1, 1, *[4] * (space == "m2"), 1, 1)
    assert receptive_field(modules, like, 2).reach == _measure_reach(modules, like, 2)


@pytest.mark.parametrize("distance", ["half_angle", "combined"])
def test_the_later_distances_turn_exactly_and_are_refused_for_volumes(distance):
    with pytest.warns(UserWarning, match=f"Not checked on M₃.*'{distance}' is defined on M₂ only"):
        check_layer("cdde", distance=distance, kernel_size=3)


@pytest.mark.parametrize("name", ["shock", "curvature", "finsler_r2"])
def test_volumes_refuse_the_others_by_name(name):
    with pytest.raises(InputError, match=f"Layer '{name}' is on .* only"):
        build_model("volume/cde6", f"model.layer={name}")
