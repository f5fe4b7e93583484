"""The `optim` section of a config."""

from dataclasses import dataclass
from typing import Any

from pdegcnn.common.schema import setting


@dataclass
class OptimSpec:
    """docs/configuration.md explains each key. Stored configs rely on the defaults, so those never change."""

    lr: float = setting(0.01, above=0)
    gamma: float = setting(0.95, high=1, above=0)
    weight_decay: float = setting(0.005, 0)
    l2: float = setting(0.0, 0)

    optimizer: Any = None
    scheduler: Any = None
    interval: str | None = setting(None, choices=("epoch", "step"))
    rates: dict[str, Any] = setting({})
