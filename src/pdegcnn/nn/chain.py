"""Applies modules one after another, with the shortcuts that come from knowing what follows.

- The tables of all the PDE terms are computed at once.
- In inference, a PDE and its mix overwrite their input, and a lift takes in the normalisation after it.
- A skip is added, and a ReLU applied, in the memory of the mix before them.
- Each feature map is freed as soon as the next exists, which a call to a nested nn.Sequential would prevent.

They reach into every nn.Sequential that has no `forward` of its own, and are left out where a hook could tell.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as registry

from pdegcnn.nn.convolution import Lift
from pdegcnn.nn.norm import BatchNorm, MixNorm, frozen_affine, is_ordinary
from pdegcnn.nn.residual import Residual
from pdegcnn.nn.splitting import Splitting, Tabulated, is_tabled, tabulate

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_FRESH = (BatchNorm, MixNorm, nn.BatchNorm2d)  # return new memory
_POINTWISE = (nn.ReLU, nn.Dropout2d, nn.Dropout3d)  # return that, or their input
_FORK = object()  # where a skip leaves


class _Join(NamedTuple):
    """Where it is added again."""

    residual: Residual

    def add(self, u: Tensor, change: Tensor, overwrite: bool) -> Tensor:
        plain = type(self.residual) is Residual and (u.shape, u.dtype) == (change.shape, change.dtype)
        return change.add_(u) if overwrite and plain else self.residual.add(u, change)


def chain(u: Tensor, *modules: nn.Module) -> Tensor:
    """The same as `nn.Sequential(*modules)(u)`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # a graph must not depend on hooks or on the mode
        for module in modules:
            u = module(u)
        return u

    steps: deque[Any] = deque(_unnested(modules))
    tabulated: Tabulated | None = None
    skipped: list[Tensor] = []
    owned = False  # whether nothing but this loop holds u
    spare = False  # whether autograd does not hold it either
    while steps:
        step, was_owned, was_spare, owned, spare = steps.popleft(), owned, spare, False, False
        if step is _FORK:
            skipped.append(u)
        elif type(step) is _Join:
            u, owned, spare = step.add(skipped.pop(), u, was_spare), True, True
        elif type(step) is nn.ReLU and was_spare and not _observed(step):
            u, owned = u.relu_(), was_owned
        elif type(step) is Splitting:
            if tabulated is None:
                tabulated = tabulate([step, *(later for later in steps if type(later) is Splitting)], u)
            overwrite = bool(steps) and _can_overwrite(step, steps[0])
            u = step(u, _tabulated=tabulated, _overwrite=overwrite and was_owned)
            if overwrite:
                u, owned, spare = steps.popleft()(u, inplace=True), True, True
        elif steps and _can_fold(step, steps[0]):
            u, owned = step._affine(u, *frozen_affine(steps.popleft().norm)), True
        else:
            u = step(u)
            owned = (type(step) in _FRESH or (was_owned and type(step) in _POINTWISE)) and _private_inference(step)
            # Autograd would copy a view that is written to.
            spare = type(step) is MixNorm and not u._is_view() and not any(map(_observed, step.modules()))
    return u


def _unnested(modules: Iterable[nn.Module]) -> Iterator[object]:
    for module in modules:
        forward = None if _observed(module) or module._compiled_call_impl else getattr(module.forward, "__func__", None)
        if isinstance(module, nn.Sequential) and forward is nn.Sequential.forward:
            yield from _unnested(module)
        elif isinstance(module, Residual) and forward is Residual.forward:
            yield from (_FORK, *_unnested([module.block]), _Join(module))
        else:
            yield module


def _can_overwrite(pde: Splitting, mix: nn.Module) -> bool:
    """Only our own terms are known to return memory that nothing else holds."""
    fresh = len(pde.terms) > 0 and all(map(is_tabled, pde.terms))
    return type(mix) is MixNorm and fresh and _private_inference(pde, mix)


def _can_fold(lift: nn.Module, norm: nn.Module) -> bool:
    if type(lift) is not Lift or type(norm) is not BatchNorm:
        return False
    return is_ordinary(norm.norm) and not norm.norm.training and _private_inference(lift, norm)


def _private_inference(*modules: nn.Module) -> bool:
    return not torch.is_grad_enabled() and not any(_observed(part) for module in modules for part in module.modules())


def _observed(module: nn.Module) -> bool:
    return any(getattr(module, hooks) or getattr(registry, f"_global{hooks}") for hooks in _HOOKS)
