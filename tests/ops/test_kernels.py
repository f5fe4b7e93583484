"""The native kernels against the reference. tests/cuda runs this module on the CUDA kernels too."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_all_close, assert_matches_reference, differentiate, threads, using

from pdegcnn import ops
from pdegcnn.ops import dispatch, reference, tables
from pdegcnn.ops.native.library import native, transposed

odd = st.sampled_from([1, 3, 5, 7])
stencils = st.tuples(odd, odd, odd)
alphas = st.sampled_from([0.5, 0.51, 0.65, 0.8, 1.0])
times = st.sampled_from([0.3, 1.0, 2.5])


@st.composite
def features(draw):
    """Awkward shapes around every vector and tile width, laid out in memory in any order."""
    sizes = (1, 2), (1, 2, 3), (1, 2, 3, 4, 6, 8), (1, 2, 3, 4, 5, 9, 13), (1, 2, 3, 5, 7, 8, 9, 15, 17, 33)
    shape = [draw(st.sampled_from(choices)) for choices in sizes]
    order = draw(st.permutations(range(5)))
    torch.manual_seed(draw(st.integers(0, 1000)))
    stored = torch.randn([shape[axis] for axis in order], dtype=torch.float64)
    return stored.permute([order.index(axis) for axis in range(5)])


def metric_for(u, scale=1.0):
    return scale * (0.1 + 2 * torch.rand(u.shape[1], 3 if u.dim() == 5 else 2, dtype=torch.float64)).to(u)


def velocity_for(u, scale=1.0):
    return scale * torch.randn(u.shape[1], 3 if u.dim() == 5 else 2, dtype=torch.float64).to(u)


def cde(u, velocity, first, second, kernel_size=5, alpha=0.65):
    costs = (tables.costs(u, metric, kernel_size, alpha, 1.0) for metric in (first, second))
    return dispatch.evolve(u, tables.shift(u, velocity, 1.0), *costs)


@given(features(), st.sampled_from([0.0, 0.5, 3.0, 40.0]), times)
def test_convection(device, u, speed, t):
    u = u.to(device)
    assert_matches_reference(lambda u, v: ops.convection(u, v, t), u, velocity_for(u, speed))


@pytest.mark.parametrize("speed", [0, 1e-6, 0.03, 1, 40])
@pytest.mark.parametrize("orientations", [1, 5, 8])
def test_the_table_of_a_shift(device, speed, orientations):
    u, velocity = torch.empty(0, 70, orientations, 1, 1).to(device).double(), speed * torch.randn(70, 3).double()
    assert_matches_reference(lambda velocity: tables.shift(u, velocity, 0.7).weights, velocity.to(device))


@pytest.mark.parametrize("operator", [ops.dilation, ops.erosion, ops.diffusion])
@given(features(), stencils, alphas, times)
def test_operators_with_a_metric(device, operator, u, stencil, alpha, t):
    u = u.to(device)
    assert_matches_reference(lambda u, m: operator(u, m, stencil, alpha, t), u, metric_for(u))


@given(features(), stencils, alphas)
def test_fused_stages(device, u, stencil, alpha):
    u = u.to(device)
    assert_matches_reference(lambda *a: cde(*a, stencil, alpha), u, velocity_for(u), metric_for(u), metric_for(u))


@pytest.mark.parametrize("stages", ["sd", "se", "de", "sde", "s", "d", "e"])
@pytest.mark.parametrize("shape", [(1, 1, 2, 33, 201), (40, 2, 2, 14, 14)], ids=["tiled", "grouped"])
def test_any_subset_of_stages_across_tiles_and_groups_of_images(device, stages, shape):
    def evolve(u, velocity, metric):
        costs = tables.costs(u, metric, 5, 0.65, 1.0)
        chosen = tables.shift(u, velocity, 1.0), costs, costs / 2
        out = dispatch.evolve(
            u, *(table if stage in stages else None for stage, table in zip("sde", chosen, strict=True))
        )
        return out + 0 * (velocity.sum() + metric.sum())

    u = torch.randn(shape, dtype=torch.float64, device=device)
    assert_matches_reference(evolve, u, velocity_for(u, 3), metric_for(u, 0.3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("operator", [ops.dilation, ops.erosion])
@pytest.mark.parametrize(
    ("scale", "alpha"), [(1, 0.65), (1e-4, 0.65), (1e-12, 0.55), (0.3, 0.5), (1, 0.5001), (1e4, 1)]
)
@pytest.mark.parametrize("image", ["noise", "constant", "steps", "huge", "spikes"])
def test_pruning_changes_no_bit(device, dtype, operator, scale, alpha, image):
    noise = torch.randn(1, 2, 4, 9, 19, dtype=dtype, device=device)
    u = {
        "noise": noise,
        "constant": torch.full_like(noise, 0.3),
        "steps": noise.round(),
        "huge": noise * 10 ** (12 * torch.randn_like(noise)).clamp(-30, 30),
        "spikes": noise * 1e-3 + 1e6 * noise.sign() * (noise.abs() > 2.5),
    }[image]
    inputs = lambda u, m: operator(u, m, 5, alpha), u, metric_for(u, scale)
    with using("reference"):
        expected = differentiate(*inputs)
    found = differentiate(*inputs)
    assert torch.equal(found[0], expected[0])
    assert torch.equal(found[1], expected[1])  # the upstream gradient is in eighths, so its sums are exact
    assert found[2].isfinite().all()
    assert_all_close(found[2:], expected[2:], 1e-6)


@pytest.mark.parametrize("stencil", [(7, 7, 7), (9, 9, 9), (1, 67, 67)], ids=str)
def test_stencils_whose_winners_need_more_than_a_byte(device, stencil):
    u = 5 * torch.randn(1, 1, 8 if stencil[0] > 1 else 1, 6, 10, dtype=torch.float64, device=device)
    assert_matches_reference(
        lambda *a: cde(*a, stencil, 1.0), u, velocity_for(u), metric_for(u, 0.1), metric_for(u, 0.1)
    )
    assert_matches_reference(lambda u, m: ops.diffusion(u, m, stencil), u, metric_for(u, 0.1))


def test_many_orientations(device):
    u = torch.randn(1, 1, 37, 5, 9, dtype=torch.float64, device=device)
    assert_matches_reference(cde, u, velocity_for(u), metric_for(u), metric_for(u))


@pytest.mark.parametrize("operator", [ops.dilation, ops.erosion, ops.diffusion])
def test_the_plane_and_full_metrics(device, operator):
    for u in (torch.randn(2, 2, 9, 11), torch.randn(2, 2, 4, 9, 11)):
        factor = torch.randn(2, u.dim() - 2, u.dim() - 2)
        metric = factor @ factor.mT + 0.1 * torch.eye(u.dim() - 2)
        assert_matches_reference(operator, u.double().to(device), metric.double().to(device))


@given(features(), stencils, st.sampled_from([1, 2, 5, 7, 26]), st.booleans(), st.data())
def test_correlation_across_channels(device, u, stencil, fan_out, grouped, data):
    padding = [
        data.draw(st.integers(max(0, (k - n + 1) // 2), k - 1)) for k, n in zip(stencil[1:], u.shape[3:], strict=True)
    ]
    u, groups = u[:1].to(device), u.shape[1] if grouped else 1
    fan_out = min(fan_out, 2) if ops.backend(device) == "cuda" else fan_out  # where wide ones take no other path
    table = torch.randn(u.shape[2], fan_out * groups, u.shape[1] // groups, *stencil).to(u)
    found = differentiate(lambda u, table: native.correlate(u, table, *padding), u, table)
    assert_all_close(found, differentiate(lambda u, table: reference.correlate(u, table, padding), u, table), 1e-11)


def test_correlation_across_tiles(device):
    u, table = torch.randn(2, 3, 4, 23, 75).double().to(device), torch.randn(4, 2, 3, 5, 5, 5).double().to(device)
    ops.backend(device)
    found = differentiate(lambda u, table: native.correlate(u, table, 1, 2), u, table)
    assert_all_close(found, differentiate(lambda u, table: reference.correlate(u, table, (1, 2)), u, table), 1e-11)
    assert torch.equal(transposed(transposed(table, 3), 2), table)


@pytest.mark.parametrize("stencil", [(3, 5, 5), (1, 1, 7), (3, 3, 1), (1, 13, 3)], ids=str)
@pytest.mark.parametrize("size", [(8, 16), (35, 21), (9, 75)], ids=str)
def test_diffusion_in_blocks_that_overlap_at_the_edges(device, stencil, size):
    u = torch.randn(2, 1, 2, *size, dtype=torch.float64, device=device)
    assert_matches_reference(lambda u, m: ops.diffusion(u, m, stencil), u, metric_for(u, 0.1))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_only_once(device, dtype):
    u = torch.randn(1, 2, 4, 9, 19, device=device).to(dtype)
    parameters = velocity_for(u.float()), metric_for(u.float()), metric_for(u.float())
    found, expected = differentiate(cde, u, *parameters), differentiate(cde, u.float(), *parameters)
    assert [tensor.dtype for tensor in found] == [dtype, dtype, *[torch.float32] * 3]
    assert torch.equal(found[0], expected[0].to(dtype))
    assert_all_close(found[1:2], expected[1:2], torch.finfo(dtype).eps)
    assert_all_close(found[2:], expected[2:], 1e-5)


@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("operator", [ops.dilation, ops.erosion])
def test_nan_and_infinity_spread_as_in_the_reference(device, operator, poison):
    u = torch.randn(1, 2, 4, 12, 20, device=device)
    u[0, 0, 1, 6, 9] = u[0, 0, 0, 0, 0] = poison
    metric = metric_for(u)
    with using("reference"):
        expected = operator(u, metric)
    found, *_ = differentiate(operator, u, metric)
    torch.testing.assert_close(found, expected, equal_nan=True, rtol=0, atol=0)
    assert found[0, 0, :, 4:9, 7:12].isnan().all() == math.isnan(poison)
    assert found[0, 1].isfinite().all()


@pytest.mark.parametrize("broken", range(4))
def test_nan_in_gives_nan_out_in_its_own_channel(device, broken):
    u = torch.randn(1, 2, 4, 9, 19, device=device)
    inputs = [u, velocity_for(u), metric_for(u), metric_for(u)]
    inputs[broken][(0, 0) if broken == 0 else 0] = math.nan
    out, *_ = differentiate(cde, *inputs)
    assert out[0, 0].isnan().all()
    assert out[0, 1].isfinite().all()


@pytest.mark.parametrize("speed", [1e3, 1e12, 1e30])
def test_convection_from_far_outside_gives_zeros(device, speed):
    u = torch.randn(1, 1, 4, 9, 19, device=device)
    out, grad_u, _ = differentiate(ops.convection, u, torch.tensor([[speed, -speed, 0]], device=device))
    assert not out.any()
    assert not grad_u.any()


def test_tables_and_winners_out_of_range_touch_no_foreign_memory(device):
    ops.backend(device)
    u, costs = torch.ones(1, 1, 2, 5, 9, device=device), torch.zeros(1, 2, 3, 3, 3, device=device)
    for extreme in (-(2**31), 2**31 - 1):
        turns, offsets = (torch.full(shape, extreme, dtype=torch.int32, device=device) for shape in ((1,), (1, 2, 2)))
        shift = turns, offsets, torch.ones(1, 2, 2, 2, 2, device=device)
        assert not native.evolve(u, *shift, None, None, False)[0].any()
        winners = torch.full_like(u, 255, dtype=torch.uint8)
        assert not native.evolve_backward(u, u, *shift, costs, costs, winners, winners)[0].any()
    with pytest.raises(ValueError, match="dilation must have shape"):
        native.evolve(u, None, None, None, costs[:, :1], None, False)
    with pytest.raises(ValueError, match="dilation_winners must have shape"):
        native.evolve_backward(u, None, None, None, None, costs, None, winners[..., :1], winners)


def test_an_empty_batch(device):
    u = torch.zeros(0, 2, 4, 5, 9, device=device)
    out, _, *gradients = differentiate(
        lambda u, v, m: ops.diffusion(cde(u, v, m, m), m), u, velocity_for(u), metric_for(u)
    )
    assert out.shape == u.shape
    assert not any(gradient.any() for gradient in gradients)


def test_deterministic_mode_gives_the_same_bits_for_any_number_of_threads(device):
    u = torch.randn(3, 2, 4, 30, 70, device=device)
    inputs = lambda u, v, m: ops.diffusion(cde(u, v, m, m), m, 3), u, velocity_for(u), metric_for(u)
    usual = differentiate(*inputs)
    torch.use_deterministic_algorithms(True)
    try:
        runs = []
        for count in (1, 2, 5):
            with threads(count):
                runs.append(differentiate(*inputs))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(torch.equal(a, b) for run in runs[1:] for a, b in zip(run, runs[0], strict=True))
    assert_all_close(runs[0], usual, 1e-4)
