"""Inference skips or overwrites intermediate features only where no hook could see them."""

from torch import nn
from torch.nn.modules import module as registry


def unobserved(*modules: nn.Module) -> bool:
    if registry._global_forward_hooks or registry._global_forward_pre_hooks:
        return False
    return not any(part._forward_hooks or part._forward_pre_hooks for module in modules for part in module.modules())
