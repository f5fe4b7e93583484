"""From the `optim` keys to an optimiser with its groups, and a schedule."""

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
    """Half a cosine down to 0 at the run's end, under a ramp over the first `warmup` steps."""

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
    """Adam in the eigenbasis of each weight's gradient covariances (Vyas et al. 2024).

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
    return offer(bind(part or "adamw", "optim.optimizer", OPTIMIZERS), lr=spec.lr, weight_decay=spec.weight_decay)


def named_scheduler(part: Any, spec: OptimSpec) -> Callable[..., Any]:
    if isinstance(part, Mapping) and isinstance(inner := part.get("schedulers"), list):  # as SequentialLR takes them
        part = {**part, "schedulers": [named_scheduler(each, spec) for each in inner]}
    bound = bind(part or "exponential", "optim.scheduler", SCHEDULERS)
    return offer(bound, gamma=spec.gamma) if bound.func is lr_scheduler.ExponentialLR else bound


def rate_factors(network: nn.Module, rates: Mapping[str, Any]) -> dict[nn.Parameter, float]:
    """The parameters that `rates` names by type, by module or by pattern. Where names overlap, the last one holds."""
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
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if getattr(factory, "func", None) is not soap and set(factors.values()) <= {0, 1}:
        return call(factory, "optim.optimizer", trained, expected=Optimizer)
    pde = {parameter for name, parameter in module.named_parameters() if parameter_type(module, name) in _PDE}
    groups: dict[tuple[float, bool], list[nn.Parameter]] = defaultdict(list)
    for parameter in sorted(trained, key=lambda parameter: factors.get(parameter, 1) != 1):  # the logged rate is first
        groups[factors.get(parameter, 1), parameter in pde].append(parameter)
    listed = [{"params": members, "rate_factor": key[0], "pde": key[1]} for key, members in groups.items()]
    optimizer = call(factory, "optim.optimizer", listed, expected=Optimizer)
    for group in optimizer.param_groups:
        group["lr"] *= group["rate_factor"]
    return optimizer


def make_schedule(
    factory: Callable[..., Any], optimizer: Optimizer, interval: str | None, total_steps: Callable[[], int]
) -> dict[str, Any]:
    """As `configure_optimizers` gives it. A scheduler that takes `total_steps` is told them, and goes by step."""
    known, given = parameters(factory)[0], getattr(factory, "keywords", {})
    if "total_steps" in known and "steps_per_epoch" not in given:
        if "total_steps" not in given and interval == "epoch":
            raise InputError("optim.scheduler counts steps, so optim.interval cannot be epoch.")
        factory = offer(factory, total_steps=total_steps())
    # These would replace the groups' rates with one rate.
    factory = offer(factory, max_lr=[group["lr"] for group in optimizer.param_groups])
    for name in {"base_lr", "max_lr"} & {name for name, value in given.items() if isinstance(value, int | float)}:
        factory = partial(factory, **{name: [given[name] * g.get("rate_factor", 1) for g in optimizer.param_groups]})
    if isinstance(inner := given.get("schedulers"), list):
        factory = partial(factory, schedulers=[call(each, "optim.scheduler.schedulers", optimizer) for each in inner])

    built = call(factory, "optim.scheduler", optimizer)
    schedule = built if isinstance(built, dict) else {"scheduler": built}
    if not all(hasattr(schedule.get("scheduler"), name) for name in ("step", "state_dict")):
        raise InputError(f"optim.scheduler gives a {type(built).__name__}, which is not a scheduler.")
    return {"interval": interval or ("step" if "total_steps" in known else "epoch")} | schedule
