import math

import pytest
import torch
from support import randomize

from pdegcnn import build_model, nn, ops
from pdegcnn.geometry import stencils


def test_splitting_applies_its_terms_in_order_however_it_fuses_them():
    class Doubling(torch.nn.Module):
        def forward(self, u, t):
            return u * 2**t

    terms = [nn.Erosion(2), nn.Dilation(2), nn.Erosion(2, kernel_size=3), nn.Convection(2), nn.Convection(2)]
    terms += [nn.Erosion(2), Doubling(), nn.Diffusion(2), nn.Convection(2), nn.Dilation(2), nn.Erosion(2)]
    splitting = randomize(nn.Splitting(*terms, time=3, iterations=2))
    u = expected = torch.randn(1, 2, 4, 9, 9)
    for term in terms * 2:
        expected = term(expected, 1.5)
    torch.testing.assert_close(splitting(u), expected)


@pytest.mark.parametrize(("space", "count"), [("m2", 6), ("r2", 3)])
def test_a_full_metric_is_positive_definite_whatever_its_weights(space, count):
    term = nn.Dilation(50, space, full_metric=True).double()
    assert term.weight.shape == (50, count)
    with torch.no_grad():
        term.weight.normal_()[0].zero_()
    assert torch.equal(term.metric, term.metric.mT)
    assert torch.linalg.eigvalsh(term.metric).min() > 0


@pytest.mark.parametrize("kind", [nn.Dilation, nn.Diffusion])
def test_a_trainable_alpha_starts_as_given_learns_and_stays_in_range(kind):
    term, u = kind(2, alpha=0.7, train_alpha=True), torch.randn(1, 2, 4, 6, 6)
    assert term.alpha.item() == pytest.approx(0.7)
    for shift in (0, -1e3, 1e3):
        term.zero_grad()
        term.alpha_shift.data.fill_(shift)
        term(u).square().sum().backward()
        assert 0.5 < term.alpha.item() < 1
        assert all(parameter.grad.isfinite().all() for parameter in term.parameters())
        assert (term.alpha_shift.grad != 0) == (shift == 0)


@pytest.mark.parametrize("orientations", [1, 4, 7, 8, 16])
def test_summing_the_cake_lift_restores_a_band_limited_image(orientations):
    frequencies = torch.fft.fftfreq(64) * 2
    spectrum = torch.fft.fft2(torch.randn(1, 2, 64, 64)) * (torch.hypot(frequencies, frequencies[:, None]) < 0.35)
    image = torch.fft.ifft2(spectrum).real + 1
    restored = nn.CakeLift(21, orientations, "valid")(image).sum(2)
    torch.testing.assert_close(restored, image[..., 10:-10, 10:-10], rtol=0, atol=5e-3)


@pytest.mark.parametrize("orientation", range(4))
def test_the_lifts_agree_with_convection_on_what_an_orientation_is(orientation):
    angle, x = math.pi * orientation / 4, stencils.offsets(31).float()
    line = torch.exp(-((math.cos(angle) * x[:, None] - math.sin(angle) * x) ** 2) / 2)[None, None]
    learned = nn.Lift(1, 1)
    learned.weight.data.zero_()[0, 0, 3] = 1  # a bar along +x
    for lift in (nn.CakeLift(), learned):
        assert lift(line)[0, 0, :4, 15, 15].argmax() == orientation


def test_projections():
    u = torch.tensor([1.0, 5.0, 3.0]).view(1, 1, 3, 1, 1)
    assert [nn.Projection(mode)(u).item() for mode in ("max", "mean")] == [5, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.Lift(3, 2)(torch.zeros(1, 1, 9, 9)), r"must be \[B, 3, H, W\], not \[1, 1, 9, 9\]"),
        (lambda: nn.Lift(1, 2)(torch.zeros(1, 1, 3, 9)), "needs at least 4×4 pixels, not 3×9"),
        (lambda: nn.GroupConv(1, 2)(torch.zeros(1, 1, 9, 9)), r"must be \[B, 1, O, H, W\]"),
        (lambda: nn.MixNorm(3, 2)(torch.zeros(1, 2, 9, 9)), r"must be \[B, 3, O, H, W\]"),
        (lambda: nn.GroupConv(1, 2, padding="zeros"), "padding must be"),
        (lambda: nn.Convection(1, "s2"), "space must be"),
        (lambda: nn.Erosion(1, alpha=2), "alpha must be"),
        (lambda: nn.Splitting(iterations=0), "iterations must be"),
        (lambda: nn.Projection("sum"), "mode must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_clamped_metric_is_zero_where_its_weight_is_negative():
    block = build_model("drive/cde6", "model.options.clamp_metric=true").blocks.block1[0]
    dilation, u = nn.Splitting(block.terms[1]), torch.randn(1, 16, 8, 6, 7)
    dilation.terms[0].weight.data.neg_()
    assert torch.equal(dilation(u), ops.dilation(u, torch.zeros(16, 3)))
