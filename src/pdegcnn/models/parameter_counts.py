"""Counts a network's parameters, in total and by the types of the paper's table."""

from collections import Counter

from torch import nn

from pdegcnn.nn import (
    Convection,
    Diffusion,
    Dilation,
    Erosion,
    GroupConv,
    Lift,
    MaxPlus,
    MinPlus,
    MixNorm,
    Term,
    WeightedSum,
)
from pdegcnn.nn.pose import LearnedPose
from pdegcnn.nn.strided import StridedLift, TransposedLift


def count_parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def parameters_by_type(model: nn.Module) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for name, parameter in model.named_parameters():
        counts[parameter_type(model, name)] += parameter.numel()
    return dict(counts)


TYPES: dict[str, tuple[type, ...]] = {
    "lifting": (Lift, StridedLift, TransposedLift),
    "convection": (Convection,),
    "diffusion": (Diffusion, WeightedSum),
    "dilation": (Dilation, MaxPlus),
    "erosion": (Erosion, MinPlus),
    "other terms": (Term,),
    "pose": (LearnedPose,),
    "linear": (MixNorm, nn.Linear),
    "convolution": (GroupConv, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d, nn.ConvTranspose3d),
    "batch norm": (nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
}


def parameter_type(model: nn.Module, name: str) -> str:
    """Return the key of `TYPES` for the module that owns this parameter, or "other". A 1×1 convolution is "linear"."""
    module = model.get_submodule(name.rpartition(".")[0])
    if isinstance(module, nn.Conv2d | nn.Conv3d) and set(module.kernel_size) == {1}:
        return "linear"
    return next((name for name, classes in TYPES.items() if isinstance(module, classes)), "other")
