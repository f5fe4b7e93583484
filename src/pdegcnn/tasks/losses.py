"""Losses, as `loss(logits, target)`.

One logit comes with a float target of its own shape. K logits [B, K, ...] come with class indices [B, ...].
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


def dice(logits: Tensor, target: Tensor, epsilon: float = 1.0) -> Tensor:
    """1 − (2Σab + ε) / (Σa + Σb + ε), pooled over the batch, and averaged over the classes but the background."""
    if logits.shape == target.shape:
        found, axes = logits.sigmoid(), None
    else:
        found, axes = logits.softmax(1)[:, 1:], (0, *range(2, logits.dim()))
        target = functional.one_hot(target, logits.shape[1]).movedim(-1, 1)[:, 1:]
    return 1 - ((2 * (found * target).sum(axes) + epsilon) / (found.sum(axes) + target.sum(axes) + epsilon)).mean()


def cross_entropy(logits: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
    """`weight` has a factor for each class."""
    classes = max(2, logits.shape[1])
    if weight is not None and weight.shape != (classes,):
        raise InputError(f"loss.weight must have a number for each of the {classes} classes, not {weight.tolist()}.")
    weight = None if weight is None else weight.to(logits)
    if logits.shape[1] > 1 and logits.dim() > 2 and not target.is_floating_point():
        # On CUDA, torch's own mean over pixels adds atomically, which deterministic algorithms refuse.
        total = functional.cross_entropy(logits, target, weight, reduction="none").sum()
        return total / (target.numel() if weight is None else weight[target].sum())
    if logits.shape[1] > 1:
        return functional.cross_entropy(logits, target, weight)
    if weight is None:
        return functional.binary_cross_entropy_with_logits(logits, target)
    each = torch.lerp(weight[0], weight[1], target)
    return functional.binary_cross_entropy_with_logits(logits, target, each, reduction="sum") / each.sum()


def cross_entropy_dice(
    logits: Tensor, target: Tensor, dice_weight: float = 0.3, weight: Tensor | None = None
) -> Tensor:
    return cross_entropy(logits, target, weight) + dice_weight * dice(logits, target)


def on_device(loss: Loss, device: torch.device) -> Loss:
    """A module moves with its task, but the tensors and modules among a function's arguments do not."""
    if not isinstance(loss, partial):
        return loss

    def moved(value: Any) -> Any:
        return on_device(value, device) if isinstance(value, partial) else value.to(device)

    kinds = (Tensor, nn.Module, partial)
    arguments, keywords = apply_to_collection((loss.args, loss.keywords), kinds, moved, allow_frozen=True)
    return partial(loss.func, *arguments, **keywords)


class Balanced(nn.Module):
    """Cross-entropy in which each class weighs the same, however few training images it has."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("weight", None, persistent=False)

    def count(self, counts: list[int] | None) -> None:
        if counts is None:
            raise InputError("loss=balanced needs a DataModule with `class_counts`, its training images of each class.")
        self.weight = sum(counts) / len(counts) / torch.tensor(counts).clamp(min=1)

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        # A plain mean: dividing by a batch's own weights would undo them in small batches.
        weight = None if self.weight is None else self.weight.to(logits)
        return functional.cross_entropy(logits, target, weight, reduction="none").mean()
