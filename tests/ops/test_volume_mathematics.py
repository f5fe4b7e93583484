"""What the geometry of M₃ claims."""

import itertools
import math

import numpy as np
import pytest
import scipy
import torch
from support import using

from pdegcnn import ops
from pdegcnn.geometry import se2, se3, sphere

COUNTS = [6, 14, 18, 26]


def unit(*shape):
    return torch.nn.functional.normalize(torch.randn(*shape, 3, dtype=torch.float64), dim=-1)


@pytest.mark.parametrize("count", COUNTS)
def test_directions_are_closed_under_the_cubes_turns_and_share_the_sphere(count):
    directions, turns = ops.directions(count), se3.cube_rotations()
    assert len(turns.unique(dim=0)) == 24
    assert ((directions @ turns @ directions.T).amax(2) - 1).abs().max() < 1e-15
    areas = scipy.spatial.SphericalVoronoi(directions.numpy()).calculate_areas()
    np.testing.assert_allclose(sphere.quadrature_weights(count, like=directions), areas / (4 * math.pi), rtol=1e-9)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("angle", [0, 40, 55, 90, 179])
def test_a_stencil_reaches_exactly_the_orientations_within_its_angle(count, angle):
    layers, directions = sphere.layers_within(count, angle), ops.directions(count)
    near = directions @ directions.T >= math.cos(math.radians(angle)) - 1e-9
    sources, reached = torch.tensor(sphere.neighbours(count, layers)), sphere.reached(count, layers, angle)
    assert [sorted(row[kept].tolist()) for row, kept in zip(sources, reached, strict=True)] == [
        row.nonzero().flatten().tolist() for row in near
    ]
    assert all(o in sources[s] for o, row in enumerate(sources) for s in row)


def test_the_distance_is_the_matrix_logarithm_and_is_symmetric():
    for d, m, n in zip(3 * torch.randn(20, 3, dtype=torch.float64), unit(20), unit(20), strict=True):
        motion = np.eye(4)
        motion[:3, :3] = scipy.spatial.transform.Rotation.align_vectors(n[None], m[None])[0].as_matrix()
        motion[:3, 3] = d
        logarithm = scipy.linalg.logm(motion).real
        v, theta = logarithm[:3, 3], np.linalg.norm(logarithm[:3, :3]) / math.sqrt(2)
        found = se3.log(d, m, n)
        np.testing.assert_allclose(found, [v @ m.numpy(), np.linalg.norm(np.cross(v, m.numpy())), theta], atol=1e-10)
        np.testing.assert_allclose(se3.log(-d, n, m).square(), found.square(), atol=1e-12)


def test_in_a_plane_it_is_that_of_m2():
    x, y, theta = (g := 6 * torch.rand(50, 3, dtype=torch.float64) - 3).T
    zero, frame = torch.zeros_like(x), se3.random_rotation()
    d, n = torch.stack((x, y, zero), 1), torch.stack((theta.cos(), theta.sin(), zero), 1)
    torch.testing.assert_close(se3.log(d @ frame, frame[0], n @ frame).abs(), se2.log(g).abs(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("backend", ["native", "reference"])
def test_each_operator_follows_its_formula(backend):
    u, metric = torch.randn(1, 1, 14, 3, 4, 5, dtype=torch.float64), torch.tensor([[0.3, 1.1, 0.7]]).double()
    n, points = ops.directions(14), torch.tensor(list(itertools.product(range(3), range(4), range(5)))).flip(1).double()
    d = (points[:, None] - points)[None, :, None]  # [o, x, source, y]
    theta = (c := se3.log(d, n[None, None, :, None], n[:, None, None, None]))[..., 2]
    rho2, inside = c.square() @ metric[0], (d.abs().amax(-1) <= 1) & (theta < math.radians(55))
    values = u[0, 0].flatten(1)
    heat = (-rho2 / 4).exp() * inside * sphere.quadrature_weights(14, like=u)[:, None]
    where = (points - 0.8 * n[:, None] + 0.5) / torch.tensor([5, 4, 3]) * 2 - 1
    expected = [
        (values - rho2 / 4).masked_fill(~inside, -math.inf).amax((2, 3)),
        (values + rho2 / 4).masked_fill(~inside, math.inf).amin((2, 3)),
        (heat * values).sum((2, 3)) / heat.sum((2, 3)),
        torch.nn.functional.grid_sample(u[0].transpose(0, 1), where[:, None, None], align_corners=False),
    ]
    with using(backend):
        found = [operator(u, metric, 3, 1.0) for operator in (ops.dilation, ops.erosion, ops.diffusion)]
        found.append(ops.convection(u, u.new_tensor([[1.6]]), 0.5))
    for got, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(got.flatten(), wanted.flatten(), rtol=0, atol=1e-11)


def test_on_r3_a_velocity_and_a_metric_are_x_y_z():
    u = torch.randn(1, 1, 5, 6, 7)
    moved = ops.convection(u, torch.tensor([[1.0, 2, 3]]), space="r3")
    assert torch.equal(moved[..., 3:, 2:, 1:], u[..., :-3, :-2, :-1])
    along_x = ops.dilation(u, torch.tensor([[0.9, 9, 9]]), 3, 0.5, space="r3")
    assert torch.equal(along_x, torch.nn.functional.max_pool3d(u, (1, 1, 3), 1, (0, 0, 1)))


@pytest.mark.parametrize("operator", [ops.convection, ops.dilation, ops.erosion, ops.diffusion])
def test_gradcheck(operator):
    u = torch.randn(1, 2, 14, 2, 3, 4, dtype=torch.float64, requires_grad=True)
    parameter = (0.2 + torch.rand(2, 1 if operator is ops.convection else 3)).double().requires_grad_()
    assert torch.autograd.gradcheck(operator, (u, parameter), fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: ops.dilation(u[:, :, :8], torch.ones(1, 3)), "6, 14, 18 or 26 orientations, not 8"),
        (lambda u: ops.dilation(u, torch.eye(3)[None]), r"metric must be \[1, 3\] for"),
        (lambda u: ops.convection(u, torch.ones(1, 3)), r"velocity must be \[1, 1\]"),
        (lambda u: ops.erosion(u, torch.ones(1, 3), space="r3"), r"u must be \[B, C, D, H, W\] on ℝ³"),
        (lambda u: ops.diffusion(u, torch.ones(1, 3), max_angle=180), "max_angle must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.zeros(1, 1, 14, 2, 2, 2))
