"""Which GPUs a run takes, and how many runs a machine holds at once."""

from collections.abc import Sequence

import torch

from pdegcnn.common.machine import cores
from pdegcnn.config.cluster import accelerator, local_processes
from pdegcnn.config.spec import Config
from pdegcnn.sweeps.worker import Gpus

_MOST_CPU_JOBS = 12  # each takes about a gigabyte


def named_devices(config: Config) -> tuple[int, ...]:
    """Return the indices in `trainer.devices`, as in [1] or "0,2", or () if that is a count."""
    devices = config.trainer.get("devices")
    parts = devices.split(",") if isinstance(devices, str) and "," in devices else devices
    return tuple(int(part) for part in parts if str(part).strip().isdigit()) if isinstance(parts, list) else ()


def gpus_of(config: Config) -> Gpus:
    """Return the GPUs that a run of `config` takes on this machine."""
    if accelerator(config.trainer) not in ("cuda", "gpu", "auto") or not torch.cuda.device_count():
        return Gpus()
    return Gpus(local_processes(config.trainer), named_devices(config))


def first_device(config: Config) -> str:
    """Return the torch device of the first process of a run of `config`, such as "cuda:1"."""
    gpus = gpus_of(config)
    if not gpus.number:
        return "cpu"
    return f"cuda:{gpus.indices[0] if gpus.indices else 0}"


def unshared_gpu_jobs(configs: Sequence[Config]) -> int | None:
    """Return how many of these runs can go at once with no two on one GPU, or None if none takes a GPU."""
    needs = [gpus for gpus in map(gpus_of, configs) if gpus.number]
    if not needs:
        return None
    if any(gpus.indices for gpus in needs):
        return 1
    return max(1, torch.cuda.device_count() // max(gpus.number for gpus in needs))


def jobs_to_fill_machine(configs: Sequence[Config]) -> int:
    """Return one job for each GPU, or else for each core. Networks this small gain little from a second thread."""
    processes = max(local_processes(config.trainer) for config in configs)
    return unshared_gpu_jobs(configs) or max(1, min(cores(), _MOST_CPU_JOBS) // processes)
