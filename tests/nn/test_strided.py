"""The strided lift and its transpose."""

import pytest
import torch
from support import assert_step_matches_reference, threads, train_step
from torch import nn

from pdegcnn.geometry import se3
from pdegcnn.layers.blocks import ConvectionBlock
from pdegcnn.nn import BatchNorm
from pdegcnn.nn.chain import chain
from pdegcnn.nn.strided import StridedLift, TransposedLift, from_even_size, to_even_size
from pdegcnn.ops import backend
from pdegcnn.ops.native.library import native


class Strided(nn.Sequential):
    def __init__(self, space="m2"):
        block = ConvectionBlock(3, 3, space=space)
        back = TransposedLift(3, 2, space=space, bias=True)
        super().__init__(StridedLift(2, 3, space=space), BatchNorm(3), nn.ReLU(), block, back)
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=0.5)

    def forward(self, images):
        return from_even_size(chain(to_even_size(images), *self), images.shape[2:])


@pytest.mark.parametrize("size", [(8, 12), (9, 12), (7, 13), (3, 4)])
def test_quarter_turns_are_exact_at_odd_and_even_sizes(size):
    network, images = Strided().double(), torch.rand(2, 2, *size, dtype=torch.float64)
    out = network(images)
    assert out.shape == (2, 2, *size)
    torch.testing.assert_close(network(images.rot90(1, (2, 3))), out.rot90(1, (2, 3)), atol=1e-11, rtol=0)


def test_the_rotations_of_a_cube_are_exact_at_odd_and_even_sizes():
    network, volumes = Strided("m3").double(), torch.rand(1, 2, 5, 6, 7, dtype=torch.float64)
    out = network(volumes)
    for rotation in se3.cube_rotations()[1::5]:
        torch.testing.assert_close(
            network(se3.rotate(volumes, rotation)), se3.rotate(out, rotation), atol=1e-11, rtol=0
        )


@pytest.mark.parametrize(("space", "size"), [("m2", (12, 10)), ("m3", (8, 10, 8))])
def test_the_transpose_is_the_adjoint_of_the_lift_away_from_the_edges(space, size):
    lift, back = StridedLift(2, 3, space=space).double(), TransposedLift(3, 2, 6, space=space).double()
    back.load_state_dict(lift.state_dict())
    inner = torch.randn(1, 2, *(side - 6 for side in size), dtype=torch.float64)
    images = nn.functional.pad(inner, [3, 3] * len(size))
    scores = lift(images)
    other = torch.randn_like(scores)
    torch.testing.assert_close((scores * other).sum(), (images * back(other)).sum())


@pytest.mark.parametrize(
    ("channels", "size", "orientations", "shape"),
    [
        ((3, 16), 6, 8, (2, 12, 64)),
        ((1, 1), 2, 2, (1, 2, 2)),
        ((2, 7), 4, 12, (3, 6, 38)),
        ((4, 2), 8, 4, (2, 30, 802)),  # several bands of rows, and chunks that end within a row
        ((1, 3), 4, 6, (1, 1400, 8)),
        ((2, 3), 6, 5, (2, 8, 10)),  # without opposite orientations, so by torch's operators
        ((1, 3), 4, 14, (2, 6, 4, 10)),
        ((2, 2), 6, 6, (1, 28, 30, 34)),
        ((1, 1), 2, 26, (1, 2, 2, 2)),
        ((1, 2), 4, 18, (1, 4, 6, 8)),
    ],
)
def test_the_kernels_match_the_reference(channels, size, orientations, shape):
    space = "m2" if len(shape) == 3 else "m3"
    lift = StridedLift(*channels, size, orientations, space=space).double()
    back = TransposedLift(*reversed(channels), size, orientations, space=space, bias=True).double()
    images = torch.randn(shape[0], channels[0], *shape[1:], dtype=torch.float64)
    scores = torch.randn_like(lift(images))
    for module, u in ((lift, images), (back, scores)):
        assert_step_matches_reference(module, u, 1e-12)
        assert_step_matches_reference(module.float(), u.float(), 2e-5)


def test_the_transpose_gives_the_same_bits_for_any_number_of_threads():
    back, scores = TransposedLift(3, 2, 6), torch.randn(1, 3, 8, 40, 300)
    with threads(1):
        alone = train_step(back, scores)
    with threads(3):
        assert all(map(torch.equal, train_step(back, scores), alone))


def test_the_operators_have_the_shapes_and_gradients_that_they_declare():
    backend()  # which loads them

    def leaf(*shape):
        return torch.randn(shape, requires_grad=True)

    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    for operator, *arguments in (
        (native.lift, leaf(2, 3, 8, 10), leaf(2, 4, 3, 4, 6), leaf(2), True, 2),
        (native.lift_transposed, leaf(2, 2, 8, 3, 5), leaf(2, 4, 3, 4, 6), 2, 1),
        (native.lift, leaf(1, 2, 4, 3, 5), leaf(2, 3, 2, 3, 1, 3), leaf(2), False, 1, [0, 1, 2, 5, 4, 3]),
        (native.lift_transposed, leaf(1, 2, 6, 2, 3, 2), leaf(2, 3, 1, 4, 4, 4), 2, 1, [0, 1, 2, 5, 4, 3]),
    ):
        assert set(torch.library.opcheck(operator.default, arguments, test_utils=checks).values()) == {"SUCCESS"}
    with pytest.raises(ValueError, match="does not fit images"):
        native.lift(leaf(2, 3, 8, 9), leaf(2, 4, 3, 4, 4), None, False, 2)
    with pytest.raises(ValueError, match="name each of 4 orientations once"):
        native.lift(leaf(2, 3, 8, 8), leaf(2, 2, 3, 4, 4), None, False, 2, [0, 1, 2, 7])
    with pytest.raises(ValueError, match="u must have shape"):
        native.lift_transposed(leaf(2, 2, 6, 3, 5), leaf(2, 4, 3, 4, 4), 2, 1)


def test_an_odd_side_repeats_its_middle_and_comes_back_unchanged():
    images = torch.arange(10.0).view(1, 1, 2, 5)
    even = to_even_size(images)
    assert even[0, 0].tolist() == [[0, 1, 2, 2, 3, 4], [5, 6, 7, 7, 8, 9]]
    assert torch.equal(from_even_size(even, (2, 5)), images)


def test_inference_folds_the_normalization_into_the_filters():
    network, images = Strided(), torch.rand(2, 2, 10, 14)
    network(images)
    with torch.no_grad():
        torch.testing.assert_close(network.eval()(images), nn.Sequential(*network)(images), atol=1e-4, rtol=1e-5)


def test_sizes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="even sides of more than 2 pixels, not 8×9"):
        StridedLift(1, 2)(torch.rand(1, 1, 8, 9))
    with pytest.raises(ValueError, match="kernel_size must be even"):
        StridedLift(1, 2, 5)
    with pytest.raises(ValueError, match="8 orientations, not 4"):
        TransposedLift(2, 1)(torch.rand(1, 2, 4, 5, 5))
