"""The paper's claims, as far as a grid allows."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats
from torch.nn import functional

from pdegcnn import ops
from pdegcnn.geometry import kernels, se2, stencils
from pdegcnn.nn import Convection, Dilation, Splitting
from pdegcnn.ops import dispatch


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def bump(size=41, orientations=None, width=6.0):
    x = stencils.offsets(size)
    plane = torch.exp(-((x - 1) ** 2 + 1.5 * x[:, None] ** 2) / (2 * width**2))
    return (plane * (1 + 0.5 * se2.angles(orientations).cos())[:, None, None] if orientations else plane)[None, None]


def test_exp_is_the_matrix_exponential_and_log_its_inverse():
    for c in (*torch.randn(5, 3), torch.tensor([1.0, 2.0, 0.0]), torch.tensor([1.0, 2.0, 0.03])):
        matrix = linalg.expm(np.array([[0, -c[2], c[0]], [c[2], 0, c[1]], [0, 0, 0]]))
        g = torch.stack(se2.exp(c, torch.tensor(0.0)))
        np.testing.assert_allclose(g[:2], matrix[:2, 2], atol=1e-12)
        torch.testing.assert_close(se2.log(g), c)


def test_convection_moves_forward_along_each_orientation():
    u = torch.zeros(1, 1, 4, 7, 7)
    u[..., 3, 3] = 1
    moved = ops.convection(u, torch.tensor([[1.0, 0, 0]]), t=2)
    assert (moved[0, 0] > 0.5).nonzero().tolist() == [[0, 3, 5], [1, 5, 3], [2, 3, 1], [3, 1, 3]]
    assert (ops.convection(u[:, :, 0], torch.tensor([[2.0, -1.0]]))[0, 0] > 0.5).nonzero().tolist() == [[2, 5]]


@pytest.mark.parametrize("alpha", [0.55, 0.65, 1.0])
def test_the_morphological_kernel_is_the_papers(alpha):
    rho, t, beta = torch.linspace(0, 3, 7), 0.7, 2 * alpha / (2 * alpha - 1)
    expected = (2 * alpha - 1) / (2 * alpha) ** beta * t ** (-1 / (2 * alpha - 1)) * rho**beta
    torch.testing.assert_close(kernels.morphological(rho**2, alpha, t), expected)


@pytest.mark.parametrize("orientations", [None, 16], ids=["r2", "m2"])
@pytest.mark.parametrize("name", ["convection", "diffusion", "dilation", "erosion"])
def test_semigroup(name, orientations):
    """Two steps of t are one of 2t, up to a small part of what the second step changes."""
    u = 200 * bump(31, orientations, 5.0)
    parameter = torch.tensor([[1.5, 0.5, 0.4] if name == "convection" else [2.0, 3.0, 6.0]])[:, : u.dim() - 2]
    t, options = 1.0, {} if name == "convection" else {"kernel_size": 11, "alpha": 1.0}
    if name in ("dilation", "erosion"):
        parameter = parameter * torch.tensor([8.0, 8.0, 60.0])[: u.dim() - 2]

    def evolve(u, t):
        return getattr(ops, name)(u, parameter, t=t, **options)

    once, twice, direct = (v[..., 8:-8, 8:-8] for v in (evolve(u, t), evolve(evolve(u, t), t), evolve(u, 2 * t)))
    assert (twice - direct).norm() < 0.15 * (once - direct).norm()


def test_erosion_is_the_dual_of_dilation():
    u, metric = torch.randn(2, 2, 8, 9, 11), torch.rand(2, 3) + 0.2
    assert torch.equal(ops.erosion(u, metric), -ops.dilation(-u, metric))
    assert (ops.erosion(u, metric) <= u).all()
    assert (ops.dilation(u, metric) >= u).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_alpha_toward_one_half_is_max_pooling(dtype):
    u, metric = torch.randn(1, 1, 15, 17, dtype=dtype), torch.ones(1, 2, requires_grad=True)
    pooled = functional.max_pool2d(u, 3, 1, 1)  # the taps within ρ ≤ 1.7
    errors = []
    for alpha in (0.8, 0.6, 0.52, 0.501, 0.5 + 1e-9, 0.5):
        out = ops.dilation(u, metric, 5, alpha, t=1.7)
        assert torch.autograd.grad(out.sum(), metric)[0].isfinite().all()
        errors.append(float((out.detach() - pooled).abs().mean()))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] == 0
    assert errors[-3] < 1e-6 < errors[1]


def test_a_flat_kernel_keeps_the_taps_on_its_rim_at_every_orientation():
    u = torch.zeros(1, 1, 8, 5, 5, dtype=torch.float32)
    u[..., 2, 2] = 1
    assert ops.dilation(u, torch.ones(1, 3), (1, 3, 3), 0.5).sum((3, 4)).tolist() == [[[5] * 8]]


def test_a_group_convolution_is_a_weighted_sum_of_convections():
    """With 4 orientations every tap lands on the grid, so the two agree to rounding."""
    u, weights = torch.randn(1, 1, 4, 9, 11), torch.randn(3, 3, 3)
    table = torch.stack([weights.rot90(-o, (1, 2)) for o in range(4)])[:, None, None]
    total = torch.zeros_like(u)
    for turn, y, x in itertools.product((-1, 0, 1), repeat=3):
        velocity = -se2.log(torch.tensor([[x, y, turn * math.pi / 2]]))
        total += weights[turn + 1, y + 1, x + 1] * ops.convection(u, velocity)
    torch.testing.assert_close(total, dispatch.correlate(u, table, (1, 1)))


def test_splitting_converges_as_the_steps_shrink():
    """Turning and dilating along the orientation do not commute, so one step is off, by about 1 / steps."""
    u = 8 * bump(49, 32, 7.0)
    convection, dilation = Convection(1), Dilation(1, kernel_size=(1, 25, 25), alpha=0.5)
    with torch.no_grad():
        convection.velocity[0, 2] = math.pi / 2
        dilation.weight[0] = torch.tensor([1 / 12**2, 1 / 4**2, 1.0])
        results = [Splitting(convection, dilation, iterations=steps)(u) for steps in (1, 2, 4)]
        swapped = [Splitting(dilation, convection, iterations=steps)(u) for steps in (1, 2, 4)]
    gaps = [float((a - b).norm()) for a, b in zip(results, swapped, strict=True)]
    assert gaps[1] < 0.6 * gaps[0]
    assert gaps[2] < 0.6 * gaps[1]
    assert (results[2] - results[1]).norm() < (results[1] - results[0]).norm()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("t", [0.05, 1.0, 4.0])
def test_fractional_diffusion_has_the_closed_form_at_one_half(dimension, t):
    rho2 = torch.linspace(0, 7, 50) ** 2
    expected = (1 + rho2 / t**2) ** (-(dimension + 1) / 2)
    torch.testing.assert_close(kernels.heat(rho2, 0.5, t, dimension), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("alpha", [0.6, 0.75, 0.9])
def test_fractional_diffusion_is_the_subordinated_heat_kernel(dimension, alpha):
    """Against SciPy's one-sided stable density, whose Laplace transform here is exp(−t·s^α)."""
    t, rho2 = 0.8, np.linspace(0, 5, 11) ** 2
    log_tau = np.linspace(-4, 11, 700)
    tau = np.exp(log_tau)
    density = stats.levy_stable.pdf(tau, alpha, 1, scale=(t * math.cos(math.pi * alpha / 2)) ** (1 / alpha))
    kernel = integrate.trapezoid(density * tau ** (1 - dimension / 2) * np.exp(-rho2[:, None] / (4 * tau)), log_tau)
    np.testing.assert_allclose(kernels.heat(torch.from_numpy(rho2), alpha, t, dimension), kernel / kernel[0], rtol=1e-4)


def test_fractional_diffusion_tends_to_the_gaussian():
    rho2 = torch.linspace(0, 30, 30)
    torch.testing.assert_close(kernels.heat(rho2, 0.9999, 1.0, 3), torch.exp(-rho2 / 4), rtol=0, atol=2e-4)


@pytest.mark.parametrize("alpha", [0.5, 0.7, 1.0])
def test_diffusion_keeps_constants_up_to_the_edge(alpha):
    u = torch.full((1, 2, 8, 6, 7), 3.0)
    torch.testing.assert_close(ops.diffusion(u, torch.rand(2, 3) + 0.1, alpha=alpha), u)


def test_diffusion_counts_the_opposite_orientation_once():
    u = torch.tensor([1.0, 0, 0, 0]).view(1, 1, 4, 1, 1)
    expected = torch.exp(-((torch.tensor([0, 1, 2, 1]) * math.pi / 2) ** 2) / 4)
    torch.testing.assert_close(ops.diffusion(u, torch.ones(1, 3), 9).flatten(), expected / expected.sum())


@pytest.mark.parametrize("operator", [ops.dilation, ops.diffusion])
def test_the_plane_is_one_orientation_and_a_diagonal_metric_a_full_one(operator):
    u, metric = torch.randn(1, 2, 1, 7, 9), torch.rand(2, 3) + 0.2
    torch.testing.assert_close(operator(u[:, :, 0], metric[:, :2]), operator(u, metric)[:, :, 0])
    u = torch.randn(1, 2, 8, 7, 9)
    torch.testing.assert_close(operator(u, metric.diag_embed()), operator(u, metric))


def test_an_off_diagonal_entry_tilts_the_kernel():
    u = torch.full((1, 1, 3, 3), -100.0)
    u[..., 1, 1] = 0
    cost = -ops.dilation(u, torch.tensor([[[1.0, 0.5], [0.5, 1.0]]]), 3, alpha=1.0)[0, 0]
    torch.testing.assert_close(4 * cost, torch.tensor([[3.0, 1, 1], [1, 0, 1], [1, 1, 3]]))
