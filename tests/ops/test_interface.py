"""The operators as torch and their callers see them."""

import numpy as np
import pytest
import torch
from support import shared, using

from pdegcnn import InputError, ops
from pdegcnn.geometry import sphere
from pdegcnn.ops import tables
from pdegcnn.ops.native.library import native

BACKENDS = ["native", "reference"]


@pytest.fixture
def golden(device):
    return {
        name: torch.from_numpy(array).to(device) for name, array in np.load(shared("golden/lietorch_m2.npz")).items()
    }


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("alpha", [55, 65, 100])
@pytest.mark.parametrize("name", ["dilation", "erosion"])
@pytest.mark.parametrize(("case", "stencil", "step"), [("o4", (3, 5, 5), 1), ("o8", 5, 2)])
def test_morphology_agrees_with_the_authors_implementation(golden, backend, alpha, name, case, stencil, step):
    u, metric, key = (
        golden[f"{case}_input"].requires_grad_(),
        golden["metric"].requires_grad_(),
        f"{case}_{name}_a{alpha}",
    )
    with using(backend):
        out = getattr(ops, name)(u, metric, stencil, alpha / 100)
    out.backward(golden[f"{case}_upstream"])
    torch.testing.assert_close(out[:, :, ::step], golden[key], rtol=0, atol=1e-6)
    torch.testing.assert_close(u.grad, golden[f"{key}_grad_input"], rtol=0, atol=1e-4)
    torch.testing.assert_close(metric.grad, golden[f"{key}_grad_metric"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_convection_agrees_with_the_authors_implementation(golden, backend):
    with using(backend):
        out = ops.convection(golden["o8_input"], golden["velocity"])
    torch.testing.assert_close(out, golden["o8_convection"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("operator", [ops.convection, ops.dilation, ops.erosion, ops.diffusion])
@pytest.mark.parametrize("shape", [(2, 2, 4, 4, 5), (2, 2, 4, 5)], ids=["m2", "r2"])
def test_gradcheck(device, backend, operator, shape):
    u = torch.randn(shape, dtype=torch.float64, device=device, requires_grad=True)
    parameter = (0.2 + torch.rand(2, len(shape) - 2)).to(u).requires_grad_()
    with using(backend):
        assert torch.autograd.gradcheck(operator, (u, parameter), fast_mode=True, nondet_tol=1e-12)


@pytest.mark.parametrize("operator", [ops.dilation, ops.diffusion])
def test_gradcheck_of_alpha_and_a_full_metric(operator):
    u = torch.randn(1, 1, 4, 4, 5, dtype=torch.float64)
    metric = torch.tensor(
        [[[1, 0.3, 0.1], [0.3, 0.7, -0.2], [0.1, -0.2, 0.9]]], dtype=torch.float64, requires_grad=True
    )
    alpha = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda m, a: operator(u, m, 3, a, 0.8), (metric, alpha), fast_mode=True, atol=1e-7)
    torch.testing.assert_close(operator(u, metric, 3, alpha), operator(u, metric, 3, 0.7))


def test_the_gradient_of_a_tiny_turn_is_accurate_in_float32():
    u, velocity = torch.randn(1, 1, 4, 6, 6), torch.tensor([[0.4, 0.3, 1e-6]])
    gradients = []
    for dtype in (torch.float32, torch.float64):
        leaf = velocity.to(dtype, copy=True).requires_grad_()
        gradients.append(torch.autograd.grad(ops.convection(u.to(dtype), leaf).square().sum(), leaf)[0].float())
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_opcheck(device):
    def leaf(*shape):
        return torch.rand(shape, device=device, requires_grad=True)

    u, costs, table = leaf(2, 3, 4, 5, 9), leaf(3, 4, 3, 3, 3), leaf(4, 3, 1, 3, 3, 3)
    turns, offsets, weights = tables.shift(u, torch.randn(3, 3, device=device), 1.0)
    plain, on_cpu = u.detach(), ops.backend(device) == "cpu"
    shift = turns, offsets, weights.requires_grad_()
    _, *winners = native.evolve(u, *shift, costs, costs, True)
    cases = [
        (native.evolve, (u, *shift, costs, costs, True)),
        (native.evolve, (u, None, None, None, None, costs, True)),
        (native.evolve, (plain, None, None, None, leaf(3, 4, 7, 7, 7).detach(), None, False)),
        (native.evolve_backward, (plain, plain, turns, offsets, weights.detach(), costs.detach(), None, *winners)),
        (native.correlate, (u, table, 1, 0)),
        (native.correlate_table_gradient, (plain, plain, table.detach(), 1, 1)),
    ]
    deep, sources = leaf(1, 2, 6, 3, 2, 4), sphere.sources(6, 5, like=u)
    cases += [
        (native.evolve, (deep, None, None, None, leaf(2, 6, 5, 3, 1, 3), None, True, sources)),
        (native.correlate, (deep, leaf(6, 2, 1, 5, 3, 1, 3), 0, 1, 1, sources)),
    ]
    if on_cpu:
        cases += [
            (native.winograd, (u, leaf(4, 2, 3, 3, 5, 5), 1, 0)),
            (native.winograd_input_gradient, (plain, plain, torch.rand(4, 3, 3, 3, 5, 5), 2, 2)),
            (native.winograd_table_gradient, (plain, plain, torch.rand(4, 3, 3, 3, 5, 5), 2, 2)),
            (native.lift, (leaf(2, 3, 5, 9), leaf(2, 4, 3, 3, 5), leaf(2))),
            (native.lift_table_gradient, (torch.rand(2, 2, 8, 3, 5), plain[:, :, 0], torch.rand(2, 4, 3, 3, 5))),
            (native.normalize, (u, leaf(2, 3), leaf(2), leaf(2), 1e-5)),
            (native.normalize, (u, None, leaf(3), leaf(3), 1e-5)),
            (native.normalize_backward, (plain, plain, None, torch.rand(3), torch.rand(9).double())),
            (native.channel_affine, (plain, torch.rand(2, 3), torch.rand(2), torch.rand(2))),
            (native.divide, (u, leaf(1, 3, 4, 5, 9))),
            (native.normalize, (deep, leaf(3, 2), leaf(3), leaf(3), 1e-5)),
            (native.project, (u,)),
            (native.project, (deep,)),
            (native.project_backward, (plain[:, :, 0], plain, plain.amax(2))),
            (native.regrid, (u, None, torch.rand(3, 5), torch.rand(4, 9), leaf(2, 3, 4, 3, 4))),
            (native.reflect, (u, 2, 1)),
            (native.reflect_backward, (plain, 1, 0)),
            (native.resample, (u, 3, 4)),
            (native.resample_backward, (plain, 7, 11)),
        ]
    for operator, arguments in cases:
        assert set(torch.library.opcheck(operator.default, arguments).values()) == {"SUCCESS"}


U, METRIC = torch.zeros(1, 2, 4, 5, 5), torch.ones(2, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ops.dilation(U[0, 0], METRIC), ValueError, r"u must be \[B, C, O, H, W\].*\[4, 5, 5\]"),
        (lambda: ops.dilation(U[..., :0], METRIC), ValueError, "no empty axis"),
        (lambda: ops.dilation(U.long(), METRIC), TypeError, "u must be .* not torch.int64"),
        (lambda: ops.erosion(U, METRIC[:1]), ValueError, r"metric must be \[2, 3\] or \[2, 3, 3\]"),
        (lambda: ops.erosion(U[:, :, 0], METRIC), ValueError, r"metric must be \[2, 2\]"),
        (lambda: ops.erosion(U, METRIC.to("meta")), ValueError, "metric is on meta"),
        (lambda: ops.convection(U, [1, 0, 0]), TypeError, "velocity must be a tensor .* not list"),
        (lambda: ops.convection(U, METRIC, t=0), ValueError, "t must be positive"),
        (lambda: ops.diffusion(U, METRIC, kernel_size=4), ValueError, "kernel_size must be a positive odd"),
        (lambda: ops.diffusion(U, METRIC, kernel_size=(3, 3)), ValueError, "or 3 of them"),
        (lambda: ops.dilation(U, METRIC, alpha=0.4), ValueError, "alpha must be from 0.5 to 1, not 0.4"),
        (lambda: ops.dilation(U, METRIC, alpha=torch.ones(2)), ValueError, "alpha must be a scalar"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_second_derivatives_are_refused_and_not_silently_zero():
    u = torch.randn_like(U).requires_grad_()
    (gradient,) = torch.autograd.grad(ops.dilation(u, METRIC).square().sum(), u, create_graph=True)
    with pytest.raises(NotImplementedError, match="PDEGCNN_BACKEND=reference"):
        gradient.sum().backward()


def test_constants_cached_in_inference_mode_still_train():
    u, metric = torch.randn(1, 1, 5, 4, 4), torch.ones(1, 3, requires_grad=True)
    with torch.inference_mode():
        ops.dilation(u, metric, (3, 1, 3))
    assert torch.autograd.grad(ops.dilation(u, metric, (3, 1, 3)).sum(), metric)[0].any()


def test_the_backend_follows_the_environment():
    assert ops.backend("cpu") == "cpu"
    with using("reference"):
        assert ops.backend("cpu") == "reference"
    with using("fast"), pytest.raises(InputError, match="PDEGCNN_BACKEND is 'fast'"):
        ops.backend("cpu")


def test_the_reference_keeps_a_small_multiple_of_its_input_for_backward():
    u, saved = torch.randn(4, 2, 8, 32, 32, requires_grad=True), {}

    def note(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with using("reference"), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        ops.dilation(u, METRIC.clone().requires_grad_())
    assert sum(storage.nbytes() for storage in saved.values()) < 7 * u.nbytes  # unfolding the stencil would be 125
