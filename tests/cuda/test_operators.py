"""The operators that only CUDA has, and networks on them: on a GPU, or as test_emulated.py runs this module."""

import ctypes
import os
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_all_close,
    assert_step_matches_reference,
    differentiate,
    randomize,
    train_step,
    using,
)

import pdegcnn
from pdegcnn import ops
from pdegcnn.bench.launches import Launches, training_step
from pdegcnn.nn import BatchNorm, MixNorm
from pdegcnn.ops import tables
from pdegcnn.ops.native.library import native

EMULATED = os.environ.get("PDEGCNN_TEST_EMULATED")
DEVICE = "cpu" if EMULATED else "cuda"
SMALL = ["model.dropout=0", "model.width=2", "model.final_width=3", "model.depth=4", "model.orientations=4"]
pytestmark = pytest.mark.skipif(not (EMULATED or torch.cuda.is_available()), reason="there is no GPU")
only_emulated = pytest.mark.skipif(not EMULATED, reason="this reads the shim's state")


def shim(name):
    return ctypes.c_int.in_dll(ctypes.CDLL(EMULATED), f"shim_{name}")


@pytest.mark.parametrize("channels", [(1, 1), (1, None), (3, 16), (16, 2), (17, 33), (35, None), (65, 2)], ids=str)
@pytest.mark.parametrize("shape", [(2, 1, 1, 3), (3, 4, 5, 13), (1, 17, 19)], ids=str)
def test_mix_and_batch_norm(channels, shape):
    module = MixNorm(*channels) if channels[1] else BatchNorm(channels[0])
    torch.nn.init.normal_(module.norm.weight)
    u = torch.randn(channels[0], *shape, dtype=torch.float64, device=DEVICE).transpose(0, 1) + 3
    assert_step_matches_reference(module.to(u), u)


@pytest.mark.parametrize("channels", [(70, 3), (3, None)], ids=str)
def test_a_skip_and_a_relu_keep_nan_in_a_mix_of_any_width(channels):
    ops.backend(DEVICE)
    u, skip, (gain, bias) = (
        torch.randn(shape).double() for shape in [(2, channels[0], 1, 3, 5), (2, 3, 1, 3, 5), (2, 3)]
    )
    weight = torch.randn(channels[::-1]).double() if channels[1] else None
    u[0, 1, 0, 2, 2] = skip[1, 2, 0, 0, 0] = torch.nan
    mixed = u if weight is None else torch.einsum("mk,bk...->bm...", weight, u)
    expected = (mixed * gain.view(3, 1, 1, 1) + bias.view(3, 1, 1, 1) + skip).relu()
    found = native.channel_affine(*(x if x is None else x.to(DEVICE) for x in (u, weight, gain, bias, skip)), True)
    torch.testing.assert_close(found.cpu(), expected, equal_nan=True)


@pytest.mark.parametrize("stages", ["s", "sd", "e"])
def test_the_gradient_of_a_skip_is_added_after_any_stages(stages):
    ops.backend(DEVICE)
    u, grad, addend = torch.randn(3, 2, 2, 4, 3, 5, device=DEVICE).double()
    shift, costs = tables.shift(u, torch.randn(2, 3).to(u), 1.0), torch.rand(2, 4, 3, 3, 3).to(u)
    given = *(shift if "s" in stages else [None] * 3), *(costs if stage in stages else None for stage in "de")
    backward = partial(native.evolve_backward, grad, u, *given, *native.evolve(u, *given, True)[1:], None)
    assert_all_close(backward(addend)[:1], [backward(None)[0] + addend], 1e-14)


def test_statistics_stay_accurate_under_a_huge_mean_and_on_a_constant():
    module, u = MixNorm(3, 3).to(DEVICE), 1e4 + torch.randn(2, 3, 8, 20, 20, device=DEVICE)
    found = train_step(module, u)
    assert_all_close(found[-3:-2], train_step(module.double(), u.double())[-3:-2], 1e-6)  # the variance
    out, _, grad_weight, *_ = train_step(module, torch.full_like(u, 0.5).double())
    assert out.abs().max() < 1e-12
    assert not grad_weight.any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_mix_in_half_precision_is_rounded_only_once(dtype):
    module, u = MixNorm(3, 5).to(DEVICE), torch.randn(2, 3, 4, 5, 9, device=DEVICE).to(dtype)
    for found, expected in zip(train_step(module, u), train_step(module, u.float()), strict=True):
        assert torch.equal(found, expected.to(found.dtype))


@pytest.mark.parametrize("name", ["drive/cde6", "drive/cdde6_r2", "drive/tuned", "rotnist/cde4"])
def test_whole_networks(name):
    network = randomize(pdegcnn.build_model(name, *SMALL)).double().to(DEVICE)
    images = torch.rand(2, network.spec.in_channels, 9, 12, dtype=torch.float64, device=DEVICE)
    assert_step_matches_reference(network, images, 1e-8)


def test_opcheck():
    def leaf(*shape):
        return torch.rand(shape, device=DEVICE, requires_grad=True)

    ops.backend(DEVICE)
    u, costs = leaf(2, 3, 2, 3, 5), leaf(3, 2, 3, 3, 3)
    for operator, arguments in [
        (native.shift_table, (leaf(3, 3), 4, 0.5)),
        (native.shift_table_backward, (leaf(3, 4, 2, 2, 2).detach(), leaf(3, 3).detach(), 0.5)),
        (native.sort_taps, (costs.detach(),)),
        (native.evolve_sorted, (u, None, None, None, costs, costs, True, native.sort_taps(costs.detach()), None)),
        (native.normalize, (u.detach().half().requires_grad_(), leaf(2, 3), leaf(2), leaf(2), 1e-5)),
    ]:
        checks = ("test_schema", "test_autograd_registration", "test_faketensor")
        assert set(torch.library.opcheck(operator.default, arguments, test_utils=checks).values()) == {"SUCCESS"}


@only_emulated
def test_bench_counts_the_kernels_that_are_launched():
    for name in ("drive/cde6", "drive/cdde6", "drive/tuned"):
        network = pdegcnn.build_model(name, *SMALL, "model.orientations=8")
        shim("launches").value = 0
        with Launches() as launches:
            training_step(network, torch.rand(1, 3, 4, 4))()
        ours = sum(count for operator, count in launches.counts.items() if operator.startswith("pdegcnn::"))
        fills = launches.counts["pdegcnn::correlate_table_gradient"] // 2  # which are torch's
        assert shim("launches").value == ours - fills > 30


@only_emulated
@given(st.integers(1, 2**30) | st.sampled_from([1, 3, 7, 2**29 + 1, 2**30]), st.integers(0, 2**31 - 1))
def test_division_by_a_multiplication_is_exact(divisor, some):
    library, last = ctypes.CDLL(EMULATED), (2**31 - 1) // divisor * divisor
    for number in (0, some, last - 1, last, 2**31 - 1):
        assert library.shim_quotient(number, divisor) == number // divisor
        assert [library.shim_wrap(n, divisor) for n in (number, ~number)] == [number % divisor, ~number % divisor]


@only_emulated
def test_a_refused_launch_leaves_no_error_for_torch_to_trip_over():
    u, metric = torch.rand(1, 1, 2, 3, 3), torch.ones(1, 3)
    shim("refuses_launches").value = 1
    try:
        with pytest.raises(RuntimeError, match="pdegcnn: sort: invalid configuration"):
            differentiate(ops.dilation, u, metric)
    finally:
        shim("refuses_launches").value = 0
    assert shim("last_error").value == 0
    found = ops.dilation(u, metric)
    with using("reference"):
        assert torch.equal(found, ops.dilation(u, metric))
