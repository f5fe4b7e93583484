"""Counts the operators of a training step, and the kernels that it would launch on a GPU, on any machine."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pdegcnn.bench.timing import Work
from pdegcnn.ops import backends

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "promote_types", "_unsafe_view"}
# The launches of those of our operators that do not have exactly one.
_KERNELS = {"normalize": 3, "normalize_backward": 3, "correlate_table_gradient": 2, "evolve_sorted": 0}
# An evolution has a further launch for each of its tables, which are these of its arguments.
_STAGES = {"evolve_sorted": slice(3, 6), "evolve_backward": slice(4, 7)}
_AVERAGED_STEPS = 10  # SOAP refreshes its eigenbases once in so many


class Launches(TorchDispatchMode):
    """Counts launches: each of our operators' kernels, for stencils of up to 512 taps, and one for each of torch's."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.__name__.partition(".")[0]
        if operator.namespace == "pdegcnn":
            stages = sum(table is not None for table in args[_STAGES.get(name, slice(0))])
            self.counts[f"pdegcnn::{name}"] += _KERNELS.get(name, 1) + stages
            self.counts["contiguous"] += sum(isinstance(x, Tensor) and not x.is_contiguous() for x in tree_leaves(args))
        elif not operator.is_view and name not in _FREE:
            self.counts[name] += 1
        return operator(*args, **(kwargs or {}))


class Operators(TorchDispatchMode):
    """Counts the operators that reach torch's dispatcher, apart from views."""

    total = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.total += not operator.is_view
        return operator(*args, **(kwargs or {}))


def count_operators(name: str, network: nn.Module, images: Tensor) -> int:
    """Returns the mean number of operators in a step of a segmentation config, with its loss and its optimiser.

    `name` is the config with any overrides, and `network` is its network, which this trains for a few steps.
    """
    from pdegcnn.config.building import build_task
    from pdegcnn.config.loading import load_config, parse_overrides

    config, *overrides = name.split()
    task = build_task(load_config(config, parse_overrides(overrides)), network.train(), None)
    optimizer, _ = task.optimization(lambda: 1000)
    masks = (images[:, :1] > images[:, :1].median()).to(torch.uint8)

    def step() -> None:
        optimizer.zero_grad()
        task.supervised_loss(task(images), masks).backward()
        optimizer.step()

    step()  # the first also initialises the optimiser
    with Operators() as operators:
        for _ in range(_AVERAGED_STEPS):
            step()
    return round(operators.total / _AVERAGED_STEPS)


def training_step(network: nn.Module, images: Tensor) -> Work:
    """Returns the workload of one forward and backward pass, without an optimiser."""

    def work() -> None:
        network.zero_grad()
        network(images).sigmoid().mean().backward()

    return work


def count(network: nn.Module, shape: tuple[int, ...], backend: str) -> int:
    """Returns the launches of one training step on that backend. This moves the network to the meta device."""
    step = training_step(network.to("meta").train(), torch.empty(shape, device="meta"))
    with backends.assuming(backend):
        step()  # the first makes the constants
        with Launches() as launches:
            step()
    return launches.counts.total()


def profiled(work: Work, device: torch.device) -> int:
    """Returns the number of kernels, copies and fills that a GPU really ran for the workload."""
    work()
    torch.cuda.synchronize(device)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        work()
        torch.cuda.synchronize(device)
    return sum(event.device_type == torch.autograd.DeviceType.CUDA for event in profile.events())
