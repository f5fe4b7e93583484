"""SOAP (Vyas et al. 2024) with few operator calls, for networks of many small weights."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor


class BatchedSOAP(SOAP):
    """pytorch_optimizer's SOAP, with one batched update for all weights of the same shape.

    The weights that result are the same up to rounding, and so is the state dict. The library still initialises the
    state and refreshes the eigenbases. In a weight's state, "GG" has the gradient's covariance along each axis and "Q"
    its eigenbasis. Both are empty for an axis that is not preconditioned.
    """

    def __init__(
        self, groups: list[dict[str, Any]], lr: float, betas: tuple[float, float], weight_decay: float, basis_every: int
    ) -> None:
        super().__init__(groups, lr, betas, weight_decay=weight_decay, precondition_frequency=basis_every)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            self.init_group(group)
            group["step"] += 1
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if weights and group["step"] > 1:  # the first gradient only gives the initial eigenbases
                self._update(weights, group, group["step"] - 1)
        return loss

    def _update(self, weights: list[Any], group: dict[str, Any], step: int) -> None:
        """Takes one step of Adam in the eigenbases, and then updates those."""
        beta1, beta2 = group["betas"]
        states, gradients = [self.state[weight] for weight in weights], [weight.grad for weight in weights]
        means, squares = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq"))
        torch._foreach_lerp_(means, gradients, 1 - beta1)

        # The running mean is kept in the weight's own coordinates, and the running square in the eigenbasis.
        batches = [_Batch(places, states, gradients, means) for places in _preconditioned_by_shape(weights, states)]
        gradients, means = list(gradients), list(means)
        for batch in batches:
            batch.to_eigenbasis(gradients, means)
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - beta2)
        deviations = torch._foreach_sqrt(squares)
        torch._foreach_add_(deviations, group["eps"])
        directions = list(torch._foreach_div(means, deviations))
        for batch in batches:
            batch.from_eigenbasis(directions)

        bias_correction = math.sqrt(1 - beta2**step) / (1 - beta1**step)
        torch._foreach_add_(weights, directions, alpha=-group["lr"] * bias_correction)
        if group["weight_decay"]:
            torch._foreach_mul_(weights, 1 - group["weight_decay"] * group["lr"])

        for batch in batches:
            batch.update_covariances()
            for state in batch.states:
                if step % state["precondition_frequency"] == 0:
                    state["Q"] = self.get_orthogonal_matrix_qr(state)


def _preconditioned_by_shape(weights: list[Tensor], states: list[dict[str, Any]]) -> list[list[int]]:
    """Returns the indices of the weights that have an eigenbasis, with one list for each shape."""
    places = defaultdict(list)
    for place, (weight, state) in enumerate(zip(weights, states, strict=True)):
        if any(isinstance(basis, Tensor) for basis in state["Q"]):
            places[weight.shape, weight.dtype, weight.device].append(place)
    return list(places.values())


class _Batch:
    """N weights of one shape, which are at `places` in the lists of their group."""

    def __init__(
        self, places: list[int], states: list[dict[str, Any]], gradients: list[Tensor], means: list[Tensor]
    ) -> None:
        self.places, self.states = places, [states[place] for place in places]
        self.shape = gradients[places[0]].shape
        both = [tensors[place] for place in places for tensors in (gradients, means)]
        self.gradients_and_means = torch.stack(both).unflatten(0, (-1, 2))  # [N, 2, *shape]
        # [N, n, n] for each axis of length n. The basis of an axis of length 1 is ±1, which changes no update.
        self.bases = {
            axis: _stack([state["Q"][axis] for state in self.states])
            for axis, basis in enumerate(self.states[0]["Q"])
            if len(basis) > 1
        }

    def to_eigenbasis(self, gradients: list[Tensor], means: list[Tensor]) -> None:
        """Replaces this batch's entries of both lists with their coordinates in the eigenbasis."""
        x = self.gradients_and_means.movedim(1, -1)
        for axis, length in enumerate(self.shape):  # each step moves the leading axis to the end
            x = x.reshape(len(x), length, -1).mT
            x = torch.bmm(x, self.bases[axis]) if axis in self.bases else x
        rotated = x.reshape(-1, *self.shape).unbind()
        for place, gradient, mean in zip(self.places, rotated[::2], rotated[1::2], strict=True):
            gradients[place], means[place] = gradient, mean

    def from_eigenbasis(self, directions: list[Tensor]) -> None:
        """Replaces this batch's entries of the list with their values in the weights' own coordinates."""
        x = _stack([directions[place] for place in self.places])
        for axis, length in enumerate(self.shape):
            x = x.reshape(len(x), length, -1).mT
            x = torch.bmm(x, self.bases[axis].mT) if axis in self.bases else x
        for place, direction in zip(self.places, x.reshape(-1, *self.shape).unbind(), strict=True):
            directions[place] = direction

    def update_covariances(self) -> None:
        running: list[Tensor] = []
        observed: list[Tensor] = []
        for axis in self.bases:
            rows = self.gradients_and_means[:, 0].movedim(axis + 1, 1).reshape(len(self.states), self.shape[axis], -1)
            running += [state["GG"][axis] for state in self.states]
            observed += torch.bmm(rows, rows.mT).unbind()
        if running:
            torch._foreach_lerp_(running, observed, 1 - self.states[0]["shampoo_beta"])


def _stack(tensors: list[Tensor]) -> Tensor:
    """Stacks the tensors, without a copy if there is only one."""
    return torch.stack(tensors) if len(tensors) > 1 else tensors[0].unsqueeze(0)
