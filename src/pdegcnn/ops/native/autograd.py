"""Attaches gradients to the native operators."""

from collections.abc import Callable
from typing import Any

import torch

Gradients = tuple[torch.Tensor | None, ...]


def register_autograd(
    library: torch.library.Library, name: str, backward: Callable[..., Any], save: Callable[..., None] | None = None
) -> None:
    """Does what `torch.library.register_autograd` does, for an operator without keyword-only arguments.

    That one inspects the operator's schema in every call, which takes longer than the kernels of a small block.
    """
    operator = getattr(torch.ops.pdegcnn, name).default
    defaults = tuple(argument.default_value for argument in operator._schema.arguments)

    def run(*arguments: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return operator(*arguments)

    def forward(ctx: Any, *arguments: Any) -> Any:
        output = run(*arguments)
        if save:
            save(ctx, arguments, output)
        return output

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(f"pdegcnn::{name}", (torch.autograd.Function,), methods)

    def with_autograd(*arguments: Any) -> Any:
        if torch.is_grad_enabled() and torch._C._any_requires_grad(*arguments):
            return function.apply(*arguments, *defaults[len(arguments) :])  # the dispatcher drops trailing defaults
        return run(*arguments)

    library.impl(name, with_autograd, "Autograd")


def refuse_second_derivative(ctx: Any, *_: Any) -> Gradients:
    """Serves as the backward function of an operator that has none, and raises an error that names the remedy."""
    raise NotImplementedError("The native kernels have no second derivatives. Set PDEGCNN_BACKEND=reference for those.")
