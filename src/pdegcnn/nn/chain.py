"""Runs modules in sequence, and fuses those that have a common kernel.

The modules are first parsed into a list of steps. A PDE, its channel mix, the skip connection around both and the ReLU
after them are one step, as are a lift, its batch normalisation and a ReLU. The tables of all the PDEs are computed at
once.

Parsing descends into every nn.Sequential and Residual that does not override `forward`. A module with a hook is always
called as it is.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.modules import module as registry

from pdegcnn.nn import norm
from pdegcnn.nn.convolution import Lift
from pdegcnn.nn.norm import BatchNorm, MixNorm
from pdegcnn.nn.residual import Residual
from pdegcnn.nn.splitting import Splitting, Tabulated, is_tabled, solve, tabulate
from pdegcnn.nn.strided import StridedLift
from pdegcnn.ops import blocks
from pdegcnn.ops.backends import backend_for

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class _Layer(NamedTuple):
    """One fused step, relu(mix(first(u)) + u), in which everything but the mix is optional."""

    first: Splitting | Lift | StridedLift | None
    mix: MixNorm | BatchNorm
    skip: bool = False
    relu: bool = False


class _Branch(NamedTuple):
    """A skip connection that cannot be fused, and the steps that it goes around."""

    residual: Residual
    steps: list["_Step"]


_Step = _Layer | _Branch | nn.Module


def chain(u: Tensor, *modules: nn.Module) -> Tensor:
    """Returns `nn.Sequential(*modules)(u)`, computed with fused kernels where possible."""
    # A traced graph must not depend on hooks or on the mode.
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or _has_global_hooks():
        for module in modules:
            u = module(u)
        return u
    steps = _parse(modules)
    return _ForwardPass(list(_pdes(steps))).run(steps, u)


def _parse(modules: Iterable[nn.Module]) -> list[_Step]:
    """Parses modules into steps, by merging each module into the step before it where the two can be fused."""
    steps: list[_Step] = []
    for module in _unnested(modules):
        last = steps[-1] if steps else None
        follows_lift = _is_plain(last, Lift) or _is_plain(last, StridedLift)
        if (_is_plain(module, MixNorm) and _is_plain(last, Splitting)) or (
            _is_plain(module, BatchNorm) and follows_lift
        ):
            steps[-1] = _Layer(cast(Splitting | Lift | StridedLift, last), module)
        elif _is_plain(module, MixNorm) or _is_plain(module, BatchNorm):
            steps.append(_Layer(None, module))
        elif _is_plain(module, nn.ReLU) and isinstance(last, _Layer):
            steps[-1] = last._replace(relu=True)
        elif _runs_as(module, Residual):
            steps.append(_skip_step(module, _parse([module.block])))
        else:
            steps.append(module)
    return steps


def _unnested(modules: Iterable[Any]) -> Iterator[Any]:
    """Yields the modules, with every plain nn.Sequential replaced by its children."""
    for module in modules:
        yield from _unnested(module) if _runs_as(module, nn.Sequential) else [module]


def _skip_step(residual: Residual, steps: list[_Step]) -> _Step:
    """Returns the step for a skip connection, which is fused if it surrounds one layer that keeps the shape."""
    match steps:
        case [_Layer(Splitting() as pde, MixNorm() as mix, skip=False, relu=False)] if type(residual) is Residual:
            if all(map(is_tabled, pde.terms)) and mix.weight.shape[0] == mix.weight.shape[1]:
                return _Layer(pde, mix, skip=True)
    return _Branch(residual, steps)


def _is_plain(step: object, kind: type[nn.Module]) -> bool:
    """Returns whether the step is a module of exactly that class, which runs its usual `forward`."""
    return type(step) is kind and _runs_as(step, kind)


def _runs_as(module: Any, kind: type[nn.Module]) -> bool:
    """Returns whether calling the module does exactly what the `forward` of that class does, with no hooks."""
    if not isinstance(module, kind) or getattr(module.forward, "__func__", None) is not kind.forward:
        return False
    has_hooks = module._forward_hooks or module._forward_pre_hooks
    return not (has_hooks or module._backward_hooks or module._backward_pre_hooks or module._compiled_call_impl)


def _has_global_hooks() -> bool:
    return any(getattr(registry, f"_global{hooks}") for hooks in _HOOKS)


def _pdes(steps: list[_Step]) -> Iterator[Splitting]:
    """Yields every PDE among the steps, those inside skip connections included."""
    for step in steps:
        match step:
            case _Branch(_, inner):
                yield from _pdes(inner)
            case _Layer(Splitting() as pde) | (Splitting() as pde):
                yield pde


class _ForwardPass:
    """One forward pass through some steps, which share the tables of their PDEs."""

    def __init__(self, pdes: list[Splitting]) -> None:
        self._pdes = pdes
        self._tabulated: Tabulated | None = None

    def run(self, steps: list[_Step], u: Tensor) -> Tensor:
        for step in steps:
            match step:
                case _Layer(Lift() | StridedLift() as lift):
                    u = _apply_lift(u, lift, step)
                case _Layer(Splitting() as pde, MixNorm() as mix, skip, relu):
                    u = _apply_block(u, self._passes(pde, u), mix, skip, relu)
                case _Layer(None, mix, relu=relu):
                    u = norm.mix_and_normalize(u, mix, relu=relu)
                case _Branch(residual, inner):
                    u = residual.add(u, self.run(inner, u))
                case Splitting() if _is_plain(step, Splitting):
                    u = solve(u, self._passes(step, u))
                case nn.Module():
                    u = step(u)
        return u

    def _passes(self, pde: Splitting, u: Tensor) -> list[Any]:
        if self._tabulated is None:  # not earlier, since the tables need the features' orientations and dtype
            self._tabulated = tabulate(self._pdes, u)
        return pde.passes(u, self._tabulated)


def _apply_lift(images: Tensor, lift: Lift | StridedLift, layer: _Layer) -> Tensor:
    """Applies a lift, its batch normalisation and its ReLU. Inference folds the normalisation into the filters."""
    inner = layer.mix.norm
    if type(inner) is nn.BatchNorm3d and norm.is_frozen(inner) and not torch.is_grad_enabled():
        return lift.affine(images, *norm.frozen_affine(inner), layer.relu)
    return norm.mix_and_normalize(lift(images), layer.mix, relu=layer.relu)


def _apply_block(u: Tensor, passes: list[Any], mix: MixNorm, skip: bool, relu: bool) -> Tensor:
    """Applies a PDE block: as one fused operation if the PDE is a single pass, and else in two steps."""
    inner = mix.norm
    on_cpu = backend_for(u) == "cpu"
    is_one_pass = len(passes) == 1 and isinstance(passes[0], dict)
    takes_dtype = u.dtype == mix.weight.dtype or not on_cpu  # the CPU's kernels take no half precision
    if is_one_pass and takes_dtype and u.shape[1] == mix.weight.shape[1] and norm.has_kernel(u, mix):
        if not norm.is_frozen(inner):
            block = blocks.Block(passes[0], mix.weight, inner.weight, inner.bias, skip, relu)
            out, moments = blocks.train(u, block, inner.eps)
            norm.track(inner, moments)
            return out
        if on_cpu and not torch.is_grad_enabled():
            return blocks.infer(u, blocks.Block(passes[0], mix.weight, *norm.frozen_affine(inner), skip, relu))
    return norm.mix_and_normalize(solve(u, passes), mix, u if skip else None, relu)
