"""The CPU's shorter way through a group convolution in training, against the reference in float64."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_all_close, differentiate, threads, using

from pdegcnn import nn, ops
from pdegcnn.ops import reference
from pdegcnn.ops.native.library import native

TOLERANCE = 5e-5  # of the largest value. The transforms round about ten times as much as a plain sum.


@pytest.fixture(autouse=True, scope="module")
def _kernels():
    if ops.backend("cpu") != "cpu":
        pytest.skip("the CPU kernels are not in use")


def assert_matches(u, table, padding):
    found = differentiate(lambda u, table: native.winograd(u, table, *padding), u, table)
    expected = differentiate(lambda u, table: reference.correlate(u, table, padding), u.double(), table.double())
    assert_all_close(found, expected, TOLERANCE)


@given(st.data())
def test_awkward_shapes_and_every_padding(data):
    choices = (1, 3), (1, 2, 5, 27), (1, 2, 4, 7), (1, 3, 8), (1, 3, 5), *[(1, 2, 3, 5, 8, 9, 14, 23)] * 2
    batch, fan_in, fan_out, orientations, layers, *size = (data.draw(st.sampled_from(some)) for some in choices)
    padding = [data.draw(st.integers(max(0, (6 - extent) // 2), 4)) for extent in size]
    torch.manual_seed(0)
    u = torch.randn(*size, batch, fan_in, orientations).movedim((0, 1), (3, 4))
    assert_matches(u, torch.randn(orientations, fan_out, fan_in, layers, 5, 5), padding)


def test_more_runs_than_the_gradient_has_parts_and_any_number_of_threads():
    u, table = torch.randn(7, 2, 2, 118, 131), torch.randn(2, 3, 2, 3, 5, 5)
    assert_matches(u, table, (2, 1))
    found = []
    for count in (1, 3):
        with threads(count):
            found.append(differentiate(lambda u, table: native.winograd(u, table, 2, 1), u, table))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("shape", [(30, 7, 7), (7, 11, 23), (2, 205, 6), (1, 5, 199), (1, 13, 100)])
def test_runs_of_many_small_images_and_of_thin_ones(shape):
    assert_matches(torch.randn(shape[0], 2, 2, *shape[1:]), torch.randn(2, 3, 2, 3, 5, 5), (0, 0))


def test_a_nan_stays_in_its_image():
    u = torch.randn(9, 2, 2, 12, 16)
    u[1, 0, 0, 5, 5] = torch.nan
    out = native.winograd(u, torch.randn(2, 2, 2, 1, 5, 5), 0, 0)
    assert out.isnan().flatten(1).any(1).nonzero().tolist() == [[1]]


def operators_of(module, u):
    with torch.profiler.profile() as profile:
        module(u)
    return {event.name.removeprefix("pdegcnn::") for event in profile.events() if event.name.startswith("pdegcnn::")}


def test_only_training_in_float32_takes_it():
    convolution, u = nn.GroupConv(4, 5, padding="valid"), torch.randn(2, 4, 8, 11, 13)
    assert operators_of(convolution, u) == {"winograd"}
    with torch.no_grad():
        assert operators_of(convolution, u) == {"correlate"}
    for other in (nn.GroupConv(4, 3), nn.GroupConv(4, 5, 3), nn.GroupConv(4, 5, (5, 5, 7))):
        assert operators_of(other, u) == {"reflect", "correlate"}
    assert operators_of(convolution.double(), u.double()) == {"correlate"}


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_a_group_convolution_learns_as_on_the_reference(padding):
    convolution, u = nn.GroupConv(6, 4, padding=padding), torch.randn(2, 6, 8, 11, 18)

    def apply(u, weight):
        return torch.func.functional_call(convolution, {"weight": weight}, u)

    with using("reference"):
        expected = differentiate(apply, u.double(), convolution.weight.double())
    assert_all_close(differentiate(apply, u, convolution.weight), expected, TOLERANCE)


@pytest.mark.parametrize(
    ("u", "table", "message"),
    [
        (torch.zeros(1, 2, 4, 9, 9).double(), torch.zeros(4, 2, 2, 1, 5, 5).double(), "must be float32"),
        (torch.zeros(1, 2, 4, 9, 9), torch.zeros(4, 2, 2, 1, 5, 3), "must be 5×5"),
        (torch.zeros(1, 2, 4, 9, 9), torch.zeros(4, 2, 1, 1, 5, 5), "read every channel"),
    ],
)
def test_other_problems_are_refused(u, table, message):
    with pytest.raises(ValueError, match=message):
        native.winograd(u, table, 0, 0)
