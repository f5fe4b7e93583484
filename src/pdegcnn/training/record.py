"""What result.json says about a finished run."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from pdegcnn import ops
from pdegcnn.common import machine
from pdegcnn.models.parameter_counts import count_parameters, parameters_by_type
from pdegcnn.models.weights import FILE_NAME
from pdegcnn.training.folder import RESULT_VERSION
from pdegcnn.training.history import History
from pdegcnn.training.parts import Parts
from pdegcnn.training.plan import Plan


def describe(plan: Plan, parts: Parts, trainer: Trainer, journal: History) -> dict[str, Any]:
    """All but the scores, when the training has just ended."""
    config, origin, device = plan.config, journal.origin or {}, trainer.strategy.root_device
    shared = _without_paths(config.as_dict() | {"out": None})
    if config.weights and Path(config.weights).is_absolute():  # the name alone would pool runs from other weights
        path = Path(config.weights)
        shared["weights"] = f"{(path.parent if path.name == FILE_NAME else path).name}@{origin['sha256'][:8]}"
    seconds = sum(row["seconds"] for row in journal.rows)
    return {
        "format_version": RESULT_VERSION,
        "name": config.name,
        "task": config.task_name,
        "headline": parts.task.headline,
        "seed": config.seed,
        "parameters": count_parameters(parts.network),
        "parameters_by_type": parameters_by_type(parts.network),
        "epochs": len(journal.rows),
        "stopped_early": trainer.should_stop and len(journal.rows) < plan.length.epochs,
        "steps": trainer.global_step,
        "seconds": round(seconds, 1),
        "training_seconds": round(max(seconds - journal.validating, 0), 2),
        "data_identity": plan.identity,
        "higher_is_better": parts.task.directions,
        "code": None,
        "unused_keys": [],
        "fallback": None,
        "cases": None,
        "versions": machine.versions(*(type(optimizer).__module__ for optimizer in trainer.optimizers)),
        "hardware": machine.hardware(device) | {"processes": trainer.world_size},
        "backend": ops.backend(device),
        "notes": plan.data.notes + _without_paths(origin.get("notes", [])),
        "config": shared,
        "history": journal.rows,
    }


def flat_scores(result: dict[str, Any]) -> dict[str, float]:
    return {f"{split}/{name}": v for split in ("validation", "test") for name, v in (result[split] or {}).items()}


def _without_paths(value: Any) -> Any:
    """A record is for sharing."""
    if isinstance(value, dict):
        return {key: _without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_paths(item) for item in value]
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value
