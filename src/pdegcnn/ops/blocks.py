"""A PDE block, relu(norm(weight · pde(u)) + u), as one fused operation on the native kernels.

The PDE is given by the tables of one `dispatch.evolve`. The skip and the ReLU are optional.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pdegcnn.ops import dispatch
from pdegcnn.ops.backends import backend_for
from pdegcnn.ops.native.autograd import Gradients
from pdegcnn.ops.native.library import Tensors, native


class Block(NamedTuple):
    """The PDE's tables, the channel mix [out, in], the normalisation's gain and bias [out], and the two options."""

    tables: Mapping[str, Any]
    weight: Tensor
    gain: Tensor
    bias: Tensor
    skip: bool
    relu: bool


def train(u: Tensor, block: Block, eps: float) -> tuple[Tensor, Tensor]:
    """Applies the block with the batch's own statistics. Returns the output, and the mean and variance [2, out]."""
    pde = dispatch.Evolution.of(u, **block.tables)
    if block.tables.keys() == {"shift"} and backend_for(u) == "cpu":
        arguments = *pde.tables[:3], block.weight, block.gain, block.bias, eps, block.skip, block.relu, pde.sources
        out, moments, _ = native.convection_block(pde.orient(u), *arguments)
    else:
        record = dispatch.needs_gradient(u, *pde.tables)
        out, moments = _Training.apply(pde.orient(u), *pde.tables[2:], *block[1:], eps, pde, record)
    return out if u.dim() == out.dim() else out.squeeze(2), moments


class _Training(torch.autograd.Function):
    """One autograd node for the whole block, so that the PDE's backward kernel can add the skip's gradient."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, *arguments: Any) -> Tensors:
        *_, weight, gain, bias, ctx.skip, relu, eps, pde, record = arguments
        with _below_autograd():
            solved, *winners = pde.apply(u, record)
            out, moments, statistics = native.normalize(solved, weight, gain, bias, eps, u if ctx.skip else None, relu)
        ctx.mark_non_differentiable(moments)
        ctx.set_materialize_grads(False)
        of_mix = solved, weight, gain, statistics, out if relu else None
        ctx.save_for_backward(*of_mix, None if pde.tables[0] is None else u, *pde.tables, *winners, pde.sources)
        return out, moments

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> Gradients:
        if grad is None:
            return (None,) * 12
        saved = ctx.saved_tensors
        of_mix, of_pde = saved[:5], saved[5:]
        to_pde: Sequence[Tensor | None] = (None,) * 4
        with _below_autograd():
            grad_solved, *to_mix, gated = native.normalize_backward(grad, *of_mix, ctx.skip)
            if any(ctx.needs_input_grad[:4]):
                after_relu = grad if of_mix[-1] is None else gated
                gradients = native.evolve_backward(grad_solved, *of_pde, after_relu if ctx.skip else None)
                wanted = ctx.needs_input_grad[:4]
                to_pde = [gradient if needed else None for gradient, needed in zip(gradients, wanted, strict=True)]
        return *to_pde, *to_mix, *(None,) * 5


def _below_autograd() -> AbstractContextManager:
    """Skips the operators' Python autograd wrappers, unless they are needed to refuse a second derivative."""
    return nullcontext() if torch.is_grad_enabled() else torch._C._AutoDispatchBelowAutograd()


def infer(u: Tensor, block: Block) -> Tensor:
    """Applies the block on the CPU without autograd. `gain` and `bias` must include the running statistics."""
    pde = dispatch.Evolution.of(u, **block.tables)
    out = native.block(pde.orient(u), *pde.tables, *block[1:], pde.sources)
    return out if u.dim() == out.dim() else out.squeeze(2)
