"""Builds the optimiser, its parameter groups and the learning rate scheduler from the `optim` keys."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from torch import nn, optim
from torch.optim import Optimizer, lr_scheduler

from pdegcnn.common.parts import bind, call, offer, parameters
from pdegcnn.common.schema import flatten
from pdegcnn.errors import InputError, suggest
from pdegcnn.models.parameter_counts import TYPES, parameter_type
from pdegcnn.tasks.spec import OptimSpec

_PDE = ("convection", "diffusion", "dilation", "erosion", "other terms")


def cosine(optimizer: Optimizer, total_steps: int, warmup: int = 40) -> lr_scheduler.LRScheduler:
    """Returns a cosine decay to 0 at the run's end, with a linear warm-up over the first `warmup` steps."""

    def factor(step: int) -> float:
        return min(1, (step + 1) / max(warmup, 1)) * (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2

    return lr_scheduler.LambdaLR(optimizer, factor)


def soap(
    groups: list[dict[str, Any]],
    lr: float,
    weight_decay: float,
    betas: tuple[float, float] = (0.93, 0.98),
    basis_every: int = 10,
) -> Optimizer:
    """Returns SOAP, which is Adam in the eigenbasis of each weight's gradient covariances (Vyas et al. 2024).

    The PDE's parameters get plain Adam, since each channel has its own.
    """
    from pdegcnn.tasks.soap import BatchedSOAP  # late, since pytorch_optimizer is slow to import

    groups = [group | {"max_precondition_dim": 0} if group["pde"] else group for group in groups]
    return BatchedSOAP(groups, lr, betas, weight_decay, basis_every)


OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "adamw": partial(optim.AdamW, foreach=True),
    "adam": partial(optim.Adam, foreach=True),
    "sgd": partial(optim.SGD, momentum=0.9),
    "soap": soap,
}
SCHEDULERS: dict[str, Callable[..., lr_scheduler.LRScheduler]] = {
    "exponential": lr_scheduler.ExponentialLR,
    "cosine": cosine,
    "constant": partial(lr_scheduler.ConstantLR, factor=1.0),
    "plateau": lr_scheduler.ReduceLROnPlateau,
}


def named_optimizer(part: Any, spec: OptimSpec) -> Callable[..., Optimizer]:
    """Returns a factory for the optimiser that `optim.optimizer` names, with the learning rate and weight decay."""
    return offer(bind(part or "adamw", "optim.optimizer", OPTIMIZERS), lr=spec.lr, weight_decay=spec.weight_decay)


def named_scheduler(part: Any, spec: OptimSpec) -> Callable[..., Any]:
    """Returns a factory for the scheduler that `optim.scheduler` names."""
    if isinstance(part, Mapping) and isinstance(part.get("schedulers"), list):  # as SequentialLR takes them
        part = {**part, "schedulers": [named_scheduler(inner, spec) for inner in part["schedulers"]]}
    bound = bind(part or "exponential", "optim.scheduler", SCHEDULERS)
    return offer(bound, gamma=spec.gamma) if bound.func is lr_scheduler.ExponentialLR else bound


def learning_rate_factors(network: nn.Module, rates: Mapping[str, Any]) -> dict[nn.Parameter, float]:
    """Returns the learning rate factor of each parameter that `rates` names by type, by module or by pattern.

    Where names overlap, the last one holds.
    """
    factors: dict[nn.Parameter, float] = {}
    named = dict(network.named_parameters())
    types = {name.replace(" ", "_"): (name,) for name in TYPES} | {"pde": _PDE}
    for group, factor in flatten(rates).items():
        if type(factor) not in (int, float) or not 0 <= factor < math.inf:
            raise InputError(f"optim.rates.{group} must be a factor of at least 0, not {factor!r}.")
        members = [
            name
            for name in named
            if parameter_type(network, name) in types.get(group, ()) or fnmatchcase(f"{name}.", f"{group}.*")
        ]
        if not members and group not in types:  # a type may be absent, so that one sweep can hold any network
            known = {*types, *(name for name, _ in network.named_modules() if name and name.count(".") < 2)}
            raise InputError(f"optim.rates.{group} names no parameter. {suggest(group, known)}")
        factors |= {named[name]: factor for name in members}
    if named and all(factors.get(parameter) == 0 for parameter in named.values()):
        raise InputError("optim.rates freezes every parameter.")
    return factors


def make_optimizer(factory: Callable[..., Optimizer], module: nn.Module, factors: Mapping) -> Optimizer:
    """Builds the optimiser, with a parameter group for each learning rate factor, and the PDE's parameters apart."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    needs_groups = getattr(factory, "func", None) is soap or any(factor not in (0, 1) for factor in factors.values())
    if not needs_groups:
        return call(factory, "optim.optimizer", trained, expected=Optimizer)
    pde = {parameter for name, parameter in module.named_parameters() if parameter_type(module, name) in _PDE}
    groups: dict[tuple[float, bool], list[nn.Parameter]] = defaultdict(list)
    # The group with the unscaled learning rate comes first, since that one is logged.
    for parameter in sorted(trained, key=lambda parameter: factors.get(parameter, 1) != 1):
        groups[factors.get(parameter, 1), parameter in pde].append(parameter)
    listed = [{"params": members, "rate_factor": factor, "pde": is_pde} for (factor, is_pde), members in groups.items()]
    optimizer = call(factory, "optim.optimizer", listed, expected=Optimizer)
    for group in optimizer.param_groups:
        group["lr"] *= group["rate_factor"]
    return optimizer


def make_schedule(
    factory: Callable[..., Any], optimizer: Optimizer, interval: str | None, total_steps: Callable[[], int]
) -> dict[str, Any]:
    """Builds the `lr_scheduler` entry of `configure_optimizers`.

    A scheduler that takes `total_steps` is given them, and steps after every batch.
    """
    known, given = parameters(factory)[0], getattr(factory, "keywords", {})
    if "total_steps" in known and "steps_per_epoch" not in given:
        if "total_steps" not in given and interval == "epoch":
            raise InputError("optim.scheduler counts steps, so optim.interval cannot be epoch.")
        factory = offer(factory, total_steps=total_steps())
    # A single max_lr or base_lr would give every group the same learning rate, so each becomes a list.
    factory = offer(factory, max_lr=[group["lr"] for group in optimizer.param_groups])
    for name in ("base_lr", "max_lr"):
        if isinstance(given.get(name), int | float):
            per_group = [given[name] * group.get("rate_factor", 1) for group in optimizer.param_groups]
            factory = partial(factory, **{name: per_group})
    if isinstance(given.get("schedulers"), list):
        inner = [call(each, "optim.scheduler.schedulers", optimizer) for each in given["schedulers"]]
        factory = partial(factory, schedulers=inner)

    built = call(factory, "optim.scheduler", optimizer)
    schedule = built if isinstance(built, dict) else {"scheduler": built}
    if not all(hasattr(schedule.get("scheduler"), name) for name in ("step", "state_dict")):
        raise InputError(f"optim.scheduler gives a {type(built).__name__}, which is not a scheduler.")
    return {"interval": interval or ("step" if "total_steps" in known else "epoch")} | schedule
