"""Plain torch modules on positions and orientations. Importing them loads nothing heavier than torch."""

from pdegcnn.nn.convolution import CakeLift, GroupConv, Lift
from pdegcnn.nn.custom_terms import MaxPlus, MinPlus, WeightedSum
from pdegcnn.nn.norm import BatchNorm, MixNorm
from pdegcnn.nn.pde import Convection, Diffusion, Dilation, Erosion
from pdegcnn.nn.pooling import Projection
from pdegcnn.nn.splitting import Splitting
from pdegcnn.nn.term import Term

__all__ = [
    "BatchNorm",
    "CakeLift",
    "Convection",
    "Diffusion",
    "Dilation",
    "Erosion",
    "GroupConv",
    "Lift",
    "MaxPlus",
    "MinPlus",
    "MixNorm",
    "Projection",
    "Splitting",
    "Term",
    "WeightedSum",
]
