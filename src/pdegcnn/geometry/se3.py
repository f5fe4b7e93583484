"""The logarithm on M₃ = ℝ³ × S², and the rotations of a cube. Vectors are (x, y, z) on the last axis."""

import itertools

import torch
from torch import Tensor
from torch.linalg import cross, vector_norm

from pdegcnn.geometry import sphere


def log(d: Tensor, m: Tensor, n: Tensor) -> Tensor:
    """Returns the forward, sideways and angular distances from a point (y, m) to (y + d, n), on the last axis.

    Let ω be the rotation vector of the shortest rotation from m to n, and θ = |ω|. The logarithm on SE(3) then
    translates by v = d − ω×d / 2 + (1 − (θ/2)·cot(θ/2)) / θ² · ω×(ω×d), and the result is (v·m, |v×m|, θ).
    """
    d, m, n = torch.broadcast_tensors(d, m, n)
    normal = cross(m, n)
    sine = vector_norm(normal, dim=-1, keepdim=True)
    theta = torch.atan2(sine, (m * n).sum(-1, keepdim=True))
    axis, half = normal / sine.clamp(min=1e-30), (theta / 2).clamp(min=1e-30)
    v = d - half * cross(axis, d) + (1 - half / half.tan()) * cross(axis, cross(axis, d))
    return torch.stack(((v * m).sum(-1), vector_norm(cross(v, m), dim=-1), theta[..., 0]), -1)


def cube_rotations() -> Tensor:
    """Returns the 24 rotation matrices that map the voxel grid onto itself, [24, 3, 3]."""
    swaps, signs = itertools.permutations(range(3)), torch.tensor(list(itertools.product((1.0, -1.0), repeat=3)))
    matrices = torch.cat([torch.eye(3)[list(swap)] * signs[:, :, None] for swap in swaps]).double()
    return matrices[matrices.det() > 0]


def rotate(u: Tensor, matrix: Tensor, oriented: bool = False) -> Tensor:
    """Applies one of the cube's rotations to features [..., D, H, W], or to `oriented` ones [..., O, D, H, W]."""
    u = u.movedim([-1 - axis for axis in matrix.abs().argmax(1).tolist()], [-1, -2, -3])
    u = u.flip([-1 - axis for axis in range(3) if matrix[axis].sum() < 0])
    if not oriented:
        return u
    directions = sphere.directions(u.shape[-4])
    return u[..., (directions @ matrix @ directions.T).argmax(1), :, :, :]


def random_rotation(degrees: float = 180.0, generator: torch.Generator | None = None) -> Tensor:
    """Returns a uniformly random rotation matrix, with its angle scaled by `degrees` / 180."""
    quaternion = torch.randn(4, dtype=torch.float64, generator=generator)
    sine = vector_norm(quaternion[1:])
    omega = quaternion[1:] / sine * 2 * torch.atan2(sine, quaternion[0].abs()) * (degrees / 180)
    return torch.linalg.matrix_exp(cross(torch.eye(3, dtype=torch.float64), omega[None]))
