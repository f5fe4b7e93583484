"""Solvers for the terms of the PDE.

Features are [B, C, O, H, W] on M₂, [B, C, H, W] on ℝ², and [B, C, O, D, H, W] on M₃. On ℝ³ they are [B, C, D, H, W],
which looks like M₂, so that needs `space="r3"`.
"""

from pdegcnn.geometry.sphere import directions
from pdegcnn.ops.backends import backend
from pdegcnn.ops.differences import derivatives
from pdegcnn.ops.functional import (
    convection,
    coordinates,
    diffusion,
    dilation,
    erosion,
    max_plus,
    min_plus,
    weighted_sum,
)
from pdegcnn.ops.logarithmic import log_mean_exp

__all__ = [
    "backend",
    "convection",
    "coordinates",
    "derivatives",
    "diffusion",
    "dilation",
    "directions",
    "erosion",
    "log_mean_exp",
    "max_plus",
    "min_plus",
    "weighted_sum",
]
