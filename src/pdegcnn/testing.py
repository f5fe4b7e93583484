"""Checks for a layer of your own."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from pdegcnn.errors import InputError
from pdegcnn.geometry import se3, sphere
from pdegcnn.geometry.spaces import SPACES, Space
from pdegcnn.layers.registry import Layer, find_layer
from pdegcnn.nn.splitting import Splitting, is_tabled, tabulate
from pdegcnn.nn.term import TabledTerm
from pdegcnn.ops.tables import name_of

__all__ = ["check_layer"]

_ORIENTATIONS = {2: 8, 3: sphere.DEFAULT_ORIENTATIONS}
_SIZES = {2: (11, 14), 3: (5, 6, 7)}


def check_layer(name: str, *, equivariant: bool | None = None, **options: Any) -> None:
    """Raise an AssertionError that says what is wrong with the registered layer `name`, built with `options`.

    In each space that the layer declares, it checks the output's shape, the gradients of the input and of every
    parameter, that saved weights restore it, that a term's formula treats its channels independently, and that it is
    equivariant under rotations by 90°. That last check is skipped on ℝ² and ℝ³, unless `equivariant` is set. Options
    that suit only the layer's first space get a warning.
    """
    layer = find_layer(name)
    for space in layer.spaces:
        try:
            _check_on(space, layer, equivariant, options)
        except InputError as error:
            if space == layer.spaces[0] or not options:
                raise
            warnings.warn(f"Not checked on {SPACES[space].symbol}. {error}", stacklevel=2)


def _check_on(space: Space, layer: Layer, equivariant: bool | None, options: dict[str, Any]) -> None:
    domain = SPACES[space]
    name = f"'{layer.name}' on {domain.symbol}" if len(layer.spaces) > 1 else f"'{layer.name}'"
    orientation_axis = [_ORIENTATIONS[domain.axes]] if domain.oriented else []
    if equivariant is None:
        equivariant = domain.oriented

    def build(seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return layer.build(space, 3, 4, {"orientations": _ORIENTATIONS[domain.axes]}, options)

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        module = build(0)
        with torch.no_grad():  # parameters that start at zero would hide mistakes
            for parameter in module.parameters():
                parameter.add_(0.2 * torch.randn_like(parameter))
        u = torch.randn(2, 3, *orientation_axis, *_SIZES[domain.axes])
        _check_training_step(name, module, u)
        _check_saving(name, module.eval(), build(1).eval(), u)
        precise = copy.deepcopy(module).double()
        _check_gradients(name, precise, u.double())
        _check_formulas(name, precise, u.double())
        if equivariant:
            for rotate in _rotations(space):
                _check_equivariance(name, precise, u.double(), rotate)


def _require(holds: Any, name: str, problem: str) -> None:
    if not holds:
        raise AssertionError(f"Layer {name} {problem}")


def _check_training_step(name: str, module: nn.Module, u: Tensor) -> None:
    given = u.clone()
    out, expected = module.train()(given), [len(u), 4, *u.shape[2:]]
    problem = f"returns a {type(out).__name__}, but its forward must return one tensor, of shape {expected}."
    _require(isinstance(out, Tensor), name, f"{problem} For an extra loss, give the layer a method penalty().")
    _require(list(out.shape) == expected, name, f"maps {list(u.shape)} to {list(out.shape)}, not to {expected}.")
    _require(torch.equal(given, u), name, "changes its input in place.")
    _require(out.isfinite().all(), name, "gives values that are not finite.")
    if out.requires_grad:
        out.backward(torch.randn_like(out))
    for key, parameter in module.named_parameters():
        if parameter.requires_grad:
            _require(parameter.grad is not None, name, f"gives its parameter '{key}' no gradient, which DDP refuses.")
            _require(
                parameter.grad is None or parameter.grad.isfinite().all(),
                name,
                f"gives '{key}' a gradient that is not finite.",
            )


@torch.no_grad()
def _check_saving(name: str, module: nn.Module, fresh: nn.Module, u: Tensor) -> None:
    state = module.state_dict()
    _require(all(isinstance(value, Tensor) for value in state.values()), name, "has state that is not a tensor.")
    fresh.load_state_dict(
        safetensors.torch.load(safetensors.torch.save({k: v.contiguous().clone() for k, v in state.items()}))
    )
    _require(
        torch.equal(fresh(u), module(u)),
        name,
        "differs after saving and loading. Is some state not a parameter or buffer?",
    )


def _check_gradients(name: str, module: nn.Module, u: Tensor) -> None:
    """Compare the gradients of the input and of each parameter with a central difference in a random direction."""
    upstream = torch.randn_like(module(u.requires_grad_()))
    leaves = {"the input": u} | {f"'{key}'": p for key, p in module.named_parameters() if p.requires_grad}
    total = (module(u) * upstream).sum()
    _require(total.requires_grad, name, "passes no gradient back.")
    gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    for (key, leaf), gradient in zip(leaves.items(), gradients, strict=True):
        step, totals = 1e-8 * torch.randn_like(leaf), []  # too short to carry a point across a kink
        with torch.no_grad():
            for multiple in (1, -2):
                leaf += multiple * step
                totals.append(float((module(u) * upstream).sum()))
            leaf += step
        error = abs((totals[0] - totals[1]) / 2 - float((gradient * step).sum()))
        scale = 1e-8 * float(gradient.norm())
        _require(error <= 1e-3 * scale + 1e-12, name, f"gives {key} a gradient that disagrees with finite differences.")


def _rotations(space: Space) -> list[Callable[[Tensor], Tensor]]:
    """Return the rotations by 90° that generate all the others, as functions of features on that space."""
    if space == "r2":
        return [lambda u: u.rot90(-1, (-2, -1))]
    if space == "m2":
        return [lambda u: u.rot90(-1, (-2, -1)).roll(u.shape[2] // 4, 2)]
    about_z_and_x = torch.tensor([[[0, -1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, -1], [0, 1, 0]]]).double()
    return [partial(se3.rotate, matrix=matrix, oriented=space == "m3") for matrix in about_z_and_x]


@torch.no_grad()
def _check_equivariance(name: str, module: nn.Module, u: Tensor, rotate: Callable[[Tensor], Tensor]) -> None:
    def error_of(part: Callable[[Tensor], Tensor], v: Tensor) -> float:
        expected = rotate(part(v))
        return float((part(rotate(v)) - expected).norm() / expected.norm().clamp(min=1e-300))

    error = error_of(module, u)
    if not error < 1e-9:  # or it is NaN
        broken = [
            f" Its term {_describe(path, term)} does not turn with the orientation."
            for path, term, v in _tabled_terms(module, u)
            if not error_of(term, v) < 1e-9
        ]
        problem = f"is not equivariant: a rotation by 90° changes its output by {error:.1e} of its norm."
        _require(False, name, problem + "".join(broken))


@torch.no_grad()
def _check_formulas(name: str, module: nn.Module, u: Tensor) -> None:
    """Check that each formula treats channels independently: a network evaluates it once for all its layers."""
    for path, term, v in _tabled_terms(module, u):
        if getattr(term, "formula", None) is None:
            continue
        other = copy.deepcopy(term)
        for parameter in other.parameters():
            parameter.add_(torch.rand_like(parameter))
        alone = Splitting(term)
        problem = f"has a term {_describe(path, term)} that must treat each channel on its own, however many there are."
        try:
            together = alone(v, _tabulated=tabulate([Splitting(other), alone], v))
        except (RuntimeError, ValueError) as error:
            raise AssertionError(f"Layer {name} {problem} {error}") from error
        _require(torch.allclose(together, alone(v), rtol=1e-9, atol=1e-9), name, problem)


def _tabled_terms(module: nn.Module, u: Tensor) -> Iterator[tuple[str, TabledTerm, Tensor]]:
    """Yield the module's tabled terms on the space of u, each with its name and with random features for it."""
    for path, term in module.named_modules():
        if is_tabled(term) and u.dim() == 2 + len(SPACES[term.space].layout):
            channels = len(next(iter(term.tensors().values())))
            yield path, term, torch.randn(1, channels, *u.shape[2:], dtype=u.dtype)


def _describe(path: str, term: TabledTerm) -> str:
    formula = getattr(term, "formula", None)
    kind = type(term).__name__
    return f"'{path}' ({kind})" if formula is None else f"'{path}' ({kind} of {name_of(formula)})"
