"""Counts what a step would launch on a GPU, on any machine: it runs on tensors that have only a shape."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pdegcnn.bench.timing import Work
from pdegcnn.ops import backends

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "promote_types", "_unsafe_view"}
# Of ours, where it is not one. An evolution has a further one for each of its tables, which are these arguments.
_KERNELS = {"normalize": 3, "normalize_backward": 3, "correlate_table_gradient": 2, "evolve_sorted": 0}
_STAGES = {"evolve_sorted": slice(3, 6), "evolve_backward": slice(4, 7)}


class Launches(TorchDispatchMode):
    """Ours count as their kernels, for stencils of up to 512 taps. Each operator of torch's counts as one."""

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


def training_step(network: nn.Module, images: Tensor) -> Work:
    """Forward and backward."""

    def work() -> None:
        network.zero_grad()
        network(images).sigmoid().mean().backward()

    return work


def count(network: nn.Module, shape: tuple[int, ...], backend: str) -> int:
    """For one training step. This moves the network to the meta device."""
    step = training_step(network.to("meta").train(), torch.empty(shape, device="meta"))
    with backends.assuming(backend):
        step()  # the first makes the constants
        with Launches() as launches:
            step()
    return launches.counts.total()


def profiled(work: Work, device: torch.device) -> int:
    """What a GPU really ran: kernels, copies and fills."""
    work()
    torch.cuda.synchronize(device)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        work()
        torch.cuda.synchronize(device)
    return sum(event.device_type == torch.autograd.DeviceType.CUDA for event in profile.events())
