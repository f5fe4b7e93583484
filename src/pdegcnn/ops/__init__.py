"""Solvers for the terms of the PDE, on features [B, C, O, H, W] (M₂) or [B, C, H, W] (ℝ²)."""

from pdegcnn.ops.backends import backend
from pdegcnn.ops.functional import convection, diffusion, dilation, erosion

__all__ = ["backend", "convection", "diffusion", "dilation", "erosion"]
