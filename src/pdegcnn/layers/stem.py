"""The first layer of a network on M₂."""

from typing import Any

import torch
from torch import Tensor, nn

from pdegcnn.nn import BatchNorm, Lift
from pdegcnn.nn.hooks import unobserved
from pdegcnn.nn.norm import frozen_affine, is_ordinary


class LiftStem(nn.Sequential):
    """A lift, batch normalisation and any further modules. Inference folds the normalisation into the filters."""

    def forward(self, u: Tensor) -> Tensor:
        modules: list[Any] = list(self)
        if not torch.is_grad_enabled() and [type(module) for module in modules[:2]] == [Lift, BatchNorm]:
            lift, norm = modules[0], modules[1].norm
            if is_ordinary(norm) and not norm.training and unobserved(*modules[:2]):
                u, modules = lift._affine(u, *frozen_affine(norm)), modules[2:]
        for module in modules:
            u = module(u)
        return u
