"""How many processes a run has, and who starts them."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    TorchElasticEnvironment,
)

from pdegcnn.common.lightning_internals import SrunEnvironment
from pdegcnn.errors import InputError


def accelerator(settings: Mapping[str, Any]) -> str:
    """Return trainer.accelerator, or else CUDA or the CPU. Apple's GPU is not chosen, since it has no kernels here."""
    return settings.get("accelerator", "cuda" if torch.cuda.is_available() else "cpu")


def local_processes(settings: Mapping[str, Any]) -> int:
    """Return how many processes trainer.devices asks for on one node."""
    devices = settings.get("devices", 1)
    if isinstance(devices, list):
        return len(devices)
    if str(devices) in ("auto", "-1"):
        return 1 if accelerator(settings) == "cpu" else max(1, torch.cuda.device_count())
    return int(devices) if str(devices).isdigit() else len([part for part in str(devices).split(",") if part.strip()])


def environment(settings: Mapping[str, Any]) -> ClusterEnvironment:
    """Return Lightning's cluster environment. In a SLURM job, only an srun of several tasks provides the ranks."""
    devices, nodes = local_processes(settings), settings.get("num_nodes", 1)
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if devices * nodes == 1 or "LOCAL_RANK" in os.environ:
        return LightningEnvironment()
    if "SLURM_JOB_ID" not in os.environ:
        return next((kind() for kind in (LSFEnvironment, MPIEnvironment) if kind.detect()), LightningEnvironment())

    tasks, spread = (int(os.environ.get(f"SLURM_STEP_NUM_{what}", 1)) for what in ("TASKS", "NODES"))
    if (tasks, spread) == (devices * nodes, nodes):
        return SrunEnvironment(auto_requeue=False)
    if "NODE_RANK" in os.environ or tasks == nodes == 1:
        return LightningEnvironment()
    alternative = ", or no srun" if nodes == 1 else ""
    raise InputError(
        f"trainer.devices={devices} trainer.num_nodes={nodes} needs `srun --nodes={nodes} "
        f"--ntasks-per-node={devices}`{alternative}, but there are {tasks} tasks on {spread} nodes."
    )


def must_start_ranks(settings: Mapping[str, Any]) -> bool:
    """Return whether the run needs several processes, and no launcher such as srun or torchrun has started them."""
    several = local_processes(settings) * settings.get("num_nodes", 1) > 1 or "ddp" in str(settings.get("strategy"))
    return several and not environment(settings).creates_processes_externally
