"""Losses, as `loss(logits, target)`.

One logit comes with a float target of its own shape. K logits [B, K, ...] come with class indices [B, ...].
`labelled` [B, 1, ...] is false in the void, which then counts for nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.fabric.utilities.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn import functional

from pdegcnn.errors import InputError

Loss = Callable[..., Tensor]


def dice(logits: Tensor, target: Tensor, epsilon: float = 1.0, labelled: Tensor | None = None) -> Tensor:
    """1 − (2Σab + ε) / (Σa + Σb + ε), pooled over the batch, and averaged over the classes but the background."""
    if logits.shape == target.shape:
        predicted, axes = logits.sigmoid(), None
    else:
        predicted, axes = logits.softmax(1)[:, 1:], (0, *range(2, logits.dim()))
        foreground = torch.arange(1, logits.shape[1], device=logits.device)
        target = target[:, None] == foreground.view(-1, *[1] * (logits.dim() - 2))  # one_hot would wait for the GPU
    if labelled is not None:
        predicted, target = predicted * labelled, target * labelled
    overlap = (predicted * target).sum(axes)
    return 1 - ((2 * overlap + epsilon) / (predicted.sum(axes) + target.sum(axes) + epsilon)).mean()


def cross_entropy(
    logits: Tensor, target: Tensor, weight: Tensor | None = None, labelled: Tensor | None = None
) -> Tensor:
    """The mean cross-entropy. `weight` has a factor for each class."""
    classes = max(2, logits.shape[1])
    if weight is not None and weight.shape != (classes,):
        raise InputError(f"loss.weight must have a number for each of the {classes} classes, not {weight.tolist()}.")
    weight = None if weight is None else weight.to(logits)
    if logits.shape[1] == 1:
        if weight is None and labelled is None:
            return functional.binary_cross_entropy_with_logits(logits, target)
        losses = functional.binary_cross_entropy_with_logits(logits, target, reduction="none")
        weights = None if weight is None else torch.lerp(weight[0], weight[1], target)
    elif logits.dim() == 2 or target.is_floating_point():
        return functional.cross_entropy(logits, target, weight)
    else:
        # On CUDA, torch's own mean over pixels adds atomically, which deterministic algorithms refuse.
        losses = functional.cross_entropy(logits, target, reduction="none")[:, None]
        weights = None if weight is None else weight[target][:, None]
    if labelled is not None:
        weights = labelled.to(losses) if weights is None else weights * labelled
    if weights is None:
        return losses.sum() / losses.numel()
    return (losses * weights).sum() / weights.sum().clamp(min=1e-12)


def cross_entropy_dice(
    logits: Tensor,
    target: Tensor,
    dice_weight: float = 0.3,
    weight: Tensor | None = None,
    labelled: Tensor | None = None,
) -> Tensor:
    return cross_entropy(logits, target, weight, labelled) + dice_weight * dice(logits, target, labelled=labelled)


def on_device(loss: Loss, device: torch.device) -> Loss:
    """Move the tensors and modules among a function's arguments. A loss that is a module moves with its task."""
    if not isinstance(loss, partial):
        return loss

    def moved(value: Any) -> Any:
        return on_device(value, device) if isinstance(value, partial) else value.to(device)

    kinds = (Tensor, nn.Module, partial)
    arguments, keywords = apply_to_collection((loss.args, loss.keywords), kinds, moved, allow_frozen=True)
    return partial(loss.func, *arguments, **keywords)
