"""The estimate ρ against the geodesic distance d, which is found here by shortening paths and uses no logarithm."""

import math

import numpy as np
import pytest
import torch
from torch.linalg import cross

from pdegcnn.geometry import distances, se2, se3

_NODES, _WEIGHTS = (torch.from_numpy(array) for array in np.polynomial.legendre.leggauss(20))
TIMES, MODES = (_NODES[:, None] + 1) / 2, torch.arange(1, 7, dtype=torch.float64) * math.pi
AHEAD = torch.tensor([1.0, 0, 0], dtype=torch.float64)


def geodesic(offset, heading, metric, planar):
    """d² from (0, +x) to each (offset, heading): the least energy of a line plus six sines, from two starts."""
    start, end = torch.cat((0 * AHEAD, AHEAD)), torch.cat((offset, heading), 1)[:, None]
    free = torch.tensor([1, 1, not planar] * 2)
    bends = (torch.randn(2, len(offset), len(MODES), 6, dtype=torch.float64) / 10).requires_grad_()

    def energies():
        pointer = (start + TIMES * (end - start) + (TIMES * MODES).sin() / MODES @ (bends * free))[..., 3:]
        velocity, turning = (end - start + (TIMES * MODES).cos() @ (bends * free)).split(3, -1)
        length2 = pointer.square().sum(-1)
        forward2 = (velocity * pointer).sum(-1).square() / length2
        sideways2, angular2 = (
            velocity.square().sum(-1) - forward2,
            cross(pointer, turning).square().sum(-1) / length2**2,
        )
        return (metric[0] * forward2 + metric[1] * sideways2 + metric[2] * angular2) @ _WEIGHTS / 2

    def closure():
        bends.grad = None
        (total := energies().log().sum()).backward()
        return total

    torch.optim.LBFGS([bends], max_iter=250, history_size=20, line_search_fn="strong_wolfe").step(closure)
    return energies().detach().amin(0)


def ratios(offset, theta, metric, planar):
    """ρ / d for the logarithmic estimate, and on M₂ also for the half-angle and the combined one."""
    heading = torch.stack((theta.cos(), theta.sin(), 0 * theta), 1)
    c = se2.log(torch.cat((offset[:, :2], theta[:, None]), 1)) if planar else se3.log(offset, AHEAD, heading)
    later = [estimate(c.T, metric[None])[0] for estimate in (distances.half_angle, distances.combined) if planar]
    return (torch.stack((c.square() @ metric, *later)) / geodesic(offset, heading, metric, planar)).sqrt()


@pytest.mark.parametrize("planar", [True, False], ids=["m2", "m3"])
def test_the_estimate_is_never_too_short_and_its_excess_is_of_fourth_order(planar):
    offset, metric = torch.randn(8, 3, dtype=torch.float64) / 2, torch.tensor([1, 3, 0.7], dtype=torch.float64)
    offset[:, 2] *= not planar
    theta = 0.2 + 0.6 * torch.rand(8, dtype=torch.float64)
    far, near = (ratios(scale * offset, scale * theta, metric, planar)[0].square() - 1 for scale in (0.8, 0.2))
    assert min(far.min(), near.min()) > -1e-6
    assert far.max() > 0.01
    assert near.max() < far.max() / 10  # (ρ² − d²) / d² falls as d², so by 16


@pytest.mark.parametrize(
    ("planar", "anisotropy", "stated"),
    [
        (True, 1, [1.09, 1.00, 1.00]),
        (True, 2, [1.44, 1.31, 1.27]),
        (True, 4, [2.59, 2.34, 1.28]),
        (True, 8, [5.04, 4.55, 1.28]),
        (False, 1, [1.04]),
        (False, 2, [1.38]),
        (False, 4, [2.58]),
    ],
)
def test_the_worst_excess_in_a_stencil_is_as_the_manual_says(planar, anisotropy, stated):
    metric = torch.tensor([1, anisotropy**2, 1], dtype=torch.float64)
    sides = [0, 1, 2], [-2, -1, 0, 1, 2], [0] if planar else [0, 2], (0, 45, 90) if planar else (0, 54.7)
    taps = torch.cartesian_prod(*(torch.tensor(side, dtype=torch.float64) for side in sides))
    taps = taps[taps.abs().sum(1) > 0]
    found = ratios(taps[:, :3], taps[:, 3].deg2rad(), metric, planar)
    assert found.amax(1).tolist() == pytest.approx(stated, abs=0.02)
    assert found.min() > 0.93


def test_the_later_estimates_take_a_full_metric_or_have_gradients_at_zero():
    c, metric = torch.randn(3, 9).index_fill(1, torch.tensor(0), 0), torch.tensor([[0.0, 2, 0], [1, 2, 3]])
    torch.testing.assert_close(distances.half_angle(c, metric.diag_embed()), distances.half_angle(c, metric))
    distances.combined(c, metric.requires_grad_()).sum().backward()
    assert metric.grad.isfinite().all()
