"""Applies any loss to a mask, whatever form of target it takes, so that the void has no gradient."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.tasks import losses
from pdegcnn.tasks.losses import Loss

_OWN_LOSSES = (losses.dice, losses.cross_entropy, losses.cross_entropy_dice)
_CERTAIN = 20.0  # a logit


def _indices(target: Tensor, logits: Tensor) -> Tensor:
    return target[:, 0].long()


def _indices_with_channel(target: Tensor, logits: Tensor) -> Tensor:
    return target.long()


def _one_hot(target: Tensor, logits: Tensor) -> Tensor:
    return functional.one_hot(target[:, 0].long(), logits.shape[1]).movedim(-1, 1).to(logits)


_TARGET_FORMS = (_indices, _indices_with_channel, _one_hot)  # for several logits: torch's first, and then MONAI's two


class MaskLoss:
    """Calls a loss, and remembers which form of target it took."""

    def __init__(self) -> None:
        self._form: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, loss: Loss, logits: Tensor, target: Tensor) -> Tensor:
        """`target` has class indices [B, 1, ...], with −1 for void."""
        if not target.dtype.is_signed:
            return self._apply(loss, logits, target)
        labelled, target = target >= 0, target.clamp(min=0)
        function = getattr(loss, "func", loss)  # through a functools.partial
        if function in _OWN_LOSSES:
            return self._apply(loss, logits, target, labelled=labelled)
        if getattr(function, "__module__", "").startswith("torch.nn.") and not labelled.all():
            return self._without_void(loss, logits, target, labelled[:, 0])
        # Any other loss may need the grid. It sees the void as background that is predicted with certainty.
        background = logits.new_full((logits.shape[1], *[1] * (logits.dim() - 2)), -_CERTAIN)
        if len(background) > 1:
            background[0] = 0
        return self._apply(loss, torch.where(labelled, logits, background), target)

    def _without_void(self, loss: Loss, logits: Tensor, target: Tensor, labelled: Tensor) -> Tensor:
        """torch's losses take each pixel alone, so they get the labelled ones as one image of a single column."""
        if not labelled.any():
            return 0 * logits.sum()
        logits, target = (each.movedim(1, 0)[:, labelled][None, :, :, None] for each in (logits, target))
        return self._apply(loss, logits, target)

    def _apply(self, loss: Loss, logits: Tensor, target: Tensor, **options: Tensor) -> Tensor:
        if logits.shape[1] == 1:
            return loss(logits, target.to(logits.dtype), **options)
        if self._form:
            return loss(logits, self._form(target, logits), **options)
        errors = []
        for form in _TARGET_FORMS:
            try:
                value = loss(logits, form(target, logits), **options)
            except (ValueError, RuntimeError, AssertionError, IndexError) as error:  # as libraries refuse a shape
                errors.append(error)
            else:
                self._form = form
                return value
        raise errors[0]
