"""From a network's outputs [B, C, ...] to probabilities and decisions.

A task's `activation` is "softmax" if its classes exclude each other, "sigmoid" if each output is a logit of its own,
and None if the outputs are the values that are wanted. Under "softmax", one logit stands for the second of two classes.
"""

import math
from collections.abc import Iterable
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from pdegcnn.errors import InputError

Activation = Literal["softmax", "sigmoid"] | None


def activate(outputs: Tensor, activation: Activation) -> Tensor:
    if activation is None:
        return outputs
    return outputs.sigmoid() if _are_binary(outputs, activation) else outputs.softmax(1)


def apply_threshold(logits: Tensor, activation: Activation, threshold: float | None) -> Tensor:
    """Shift the logits so that the usual decision, at probability 0.5, is taken at probability `threshold`."""
    if threshold is None:
        return logits
    check_threshold(threshold, activation, logits.shape[1])
    shift = math.log(threshold / (1 - threshold))
    if _are_binary(logits, activation):
        return logits - shift
    return torch.cat((logits[:, :1], logits[:, 1:] - shift), 1)


def check_threshold(threshold: float | None, activation: Activation, outputs: int) -> None:
    if threshold is None:
        return
    if not 0 < threshold < 1:
        raise InputError(f"--threshold must be a probability between 0 and 1, not {threshold}.")
    if activation is None:
        raise InputError("--threshold is for probabilities, and these weights predict values.")
    if activation == "softmax" and outputs > 2:
        raise InputError(f"--threshold is for two classes. These weights have {outputs}, and the likeliest is taken.")


def average(votes: Iterable[tuple[Tensor, Tensor]], images: int, activation: Activation) -> Tensor:
    """Return the outputs whose activation is the mean of several networks' activations.

    Each vote is a mask [images] of the images that a network counts for, and its outputs for those. Probabilities are
    summed as logarithms, since they saturate and the AUC needs their order.
    """
    total = counts = None
    for chosen, outputs in votes:
        terms = _log_probabilities(outputs, activation) if activation else outputs
        if total is None or counts is None:
            total = terms.new_full((images, *terms.shape[1:]), -torch.inf if activation else 0)
            counts = terms.new_zeros(images, *[1] * (terms.dim() - 1))
        total[chosen] = torch.logaddexp(total[chosen], terms) if activation else total[chosen] + terms
        counts[chosen] += 1
    assert total is not None
    assert counts is not None
    if activation is None:
        return total / counts
    return total[:, 1] - total[:, 0] if _are_binary(outputs, activation) else total.log_softmax(1)


def _are_binary(logits: Tensor, activation: Activation) -> bool:
    return activation == "sigmoid" or logits.shape[1] == 1


def _log_probabilities(logits: Tensor, activation: Activation) -> Tensor:
    """[B, C, ...] for exclusive classes; [B, 2, C, ...] for binary logits, with "no" and "yes" on the second axis."""
    if _are_binary(logits, activation):
        return functional.logsigmoid(torch.stack((-logits, logits), 1))
    return logits.log_softmax(1)
