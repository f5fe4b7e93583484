"""The kernels on M₃ and ℝ³ against the reference. tests/cuda runs these on the CUDA kernels too."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_all_close, assert_matches_reference, assert_step_matches_reference, differentiate, threads

from pdegcnn import nn, ops
from pdegcnn.ops import dispatch

FEW = settings(max_examples=8)
ODD = st.sampled_from([1, 3, 5])


def features(*shape, device="cpu"):
    return torch.randn(shape, dtype=torch.float64, device=device)


@FEW
@given(st.tuples(st.integers(1, 4), st.integers(1, 6), st.integers(1, 9)), st.tuples(ODD, ODD, ODD), st.booleans())
def test_any_size_and_stencil(device, size, stencil, fast):
    u, metric = features(2, 1, 6, *size, device=device), 0.1 + features(1, 3, device=device).abs()
    assert_matches_reference(ops.convection, u, (1 + 5 * fast) * features(1, 1, device=device))
    for operator in (ops.dilation, ops.diffusion):
        assert_matches_reference(partial(operator, kernel_size=stencil, max_angle=90), u[:1], metric)


@pytest.mark.parametrize(("orientations", "space"), [(14, "m3"), (26, "m3"), (None, "r3")])
def test_the_three_terms_in_one_pass_with_ties(device, orientations, space):
    pde = nn.Splitting(nn.Convection(2, space), *(term(2, space, kernel_size=3) for term in (nn.Dilation, nn.Erosion)))
    u = features(1, 2, *filter(None, [orientations]), 3, 5, 9, device=device)
    torch.nn.init.normal_(pde.terms[0].velocity)
    assert_step_matches_reference(pde.to(u), u)
    flat = partial(ops.erosion, kernel_size=3, alpha=0.5, t=2, space=space)
    assert_matches_reference(flat, u.round(), torch.ones(2, 3).to(u))


def test_nan_spreads_through_the_stencil_and_no_further(device):
    u = features(1, 1, 14, 5, 5, 5, device=device)
    u[0, 0, 0, 2, 2, 2] = torch.nan
    spread = ops.dilation(u, torch.ones(1, 3).to(u), (3, 1, 5)).isnan()[0, 0].cpu()
    near = ops.directions(14) @ ops.directions(14)[0] > 0.5
    assert torch.equal(spread.sum((1, 2, 3)), 15 * near)
    assert spread[near][:, 1:4, 2].all()


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_the_lift_and_the_group_convolution(device, padding):
    lift, convolution = (
        nn.Lift(2, 2, 3, padding=padding, space="m3"),
        nn.GroupConv(2, 3, (3, 1, 3), padding, space="m3"),
    )
    u = features(1, 2, 5, 4, 6, device=device)
    assert_step_matches_reference(torch.nn.Sequential(lift, convolution, nn.MixNorm(3, 2), nn.Projection()).to(u), u)


@pytest.mark.skipif(ops.backend("cpu") != "cpu", reason="these are the CPU's tiles and threads")
def test_large_planes_are_tiled_and_threads_change_no_bit():
    u, metric = features(1, 2, 6, 2, 70, 131), torch.rand(2, 3).double()
    tables = partial(ops.dilation, kernel_size=3, max_angle=90), u, metric
    assert_matches_reference(*tables)
    with threads(1):
        alone = differentiate(*tables)
    with threads(3):
        assert_all_close(differentiate(*tables), alone, 0)
    table = features(6, 2, 1, 5, 3, 3, 3)
    assert_matches_reference(partial(dispatch.correlate, padding=(1, 0, 2)), u, table)
