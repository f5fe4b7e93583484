"""The contents of a finished run's result.json."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

from pdegcnn import ops
from pdegcnn.common import machine
from pdegcnn.config.spec import Config
from pdegcnn.models.parameter_counts import count_parameters, parameters_by_type
from pdegcnn.models.weights import FILE_NAME
from pdegcnn.ops.backends import fallback_reason
from pdegcnn.training.folder import RESULT_VERSION
from pdegcnn.training.history import History
from pdegcnn.training.parts import Parts
from pdegcnn.training.plan import Plan
from pdegcnn.training.provenance import Provenance


def describe(plan: Plan, parts: Parts, trainer: Trainer, history: History, fallback: str | None) -> dict[str, Any]:
    """Return all of result.json but the final metrics. Call it when the training has just ended."""
    config, origin, device = plan.config, history.origin or {}, trainer.strategy.root_device
    shared = _without_paths(config.as_dict() | {"out": None})
    if config.weights and Path(config.weights).is_absolute():  # the name alone would pool runs from other weights
        path = Path(config.weights)
        name = path.parent.name if path.name == FILE_NAME else path.name
        shared["weights"] = f"{name}@{origin.get('sha256', 'unknown')[:8]}"
    provenance, steps = Provenance.read(plan.folder.path), history.rows[-1]["step"]
    return {
        "format_version": RESULT_VERSION,
        "name": config.name,
        "task": config.task_name,
        "headline": parts.task.headline,
        "seed": config.seed,
        "parameters": count_parameters(parts.network),
        "parameters_by_type": parameters_by_type(parts.network),
        "epochs": len(history.rows),
        "stopped_early": len(history.rows) < plan.length.epochs and steps != trainer.max_steps,
        "steps": steps,
        "seconds": round(sum(row["seconds"] for row in history.rows), 1),
        "training_seconds": round(history.training_seconds, 2),
        "data_identity": plan.data_identity,
        "higher_is_better": parts.task.directions,
        "code": (provenance.code or None) if provenance else None,
        "git": provenance.git if provenance else None,
        "unused_keys": plan.unused_keys,
        "fallback": fallback,
        "versions": machine.versions(*(kind.__module__ for each in trainer.optimizers for kind in type(each).mro())),
        "hardware": machine.hardware(device) | {"processes": trainer.world_size},
        "backend": ops.backend(device),
        "notes": plan.data.notes + _without_paths(origin.get("notes", [])),
        "config": shared,
        "history": history.rows,
    }


def fallback(config: Config, device: torch.device) -> str | None:
    """Return why a run is on the CPU although the machine has a GPU, or is on the reference backend, or else None."""
    reasons = []
    if device.type == "cpu" and "accelerator" not in config.trainer:
        reasons.append(machine.gpu_problem())
    if reason := fallback_reason(device):
        reasons.append(f"The run uses the slow reference backend. {reason}")
    return " ".join(filter(None, reasons)) or None


def flat_scores(result: dict[str, Any]) -> dict[str, float]:
    """Return a result's final metrics as validation/NAME and test/NAME."""
    return {f"{split}/{name}": v for split in ("validation", "test") for name, v in (result[split] or {}).items()}


def _without_paths(value: Any) -> Any:
    """Cut absolute paths to their last names, so that a result can be shared."""
    if isinstance(value, dict):
        return {key: _without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_paths(item) for item in value]
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value
