"""PDE-based group equivariant convolutional networks.

Names are imported on first use, so that the command line starts at once and `pdegcnn.nn` needs only torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pdegcnn.common.version import __version__ as __version__

if TYPE_CHECKING:
    from pdegcnn import data, nn, ops, tasks, testing
    from pdegcnn.api import predict, train
    from pdegcnn.comparison.api import compare
    from pdegcnn.config.loading import build_model
    from pdegcnn.errors import InputError
    from pdegcnn.layers import register_layer
    from pdegcnn.models.architectures import register_architecture
    from pdegcnn.models.equivariance import equivariance_error
    from pdegcnn.models.factory import layer_factory
    from pdegcnn.models.weights import load_model
    from pdegcnn.reports.results import load_results
    from pdegcnn.scores import register_score
    from pdegcnn.sweeps.api import sweep
    from pdegcnn.tasks.registry import register_task

__all__ = [
    "InputError",
    "build_model",
    "compare",
    "data",
    "equivariance_error",
    "layer_factory",
    "load_model",
    "load_results",
    "nn",
    "ops",
    "predict",
    "register_architecture",
    "register_layer",
    "register_score",
    "register_task",
    "sweep",
    "tasks",
    "testing",
    "train",
]

_HOMES = {
    "InputError": "errors",
    "build_model": "config.loading",
    "compare": "comparison.api",
    "equivariance_error": "models.equivariance",
    "layer_factory": "models.factory",
    "load_model": "models.weights",
    "load_results": "reports.results",
    "predict": "api",
    "register_architecture": "models.architectures",
    "register_layer": "layers",
    "register_score": "scores",
    "register_task": "tasks.registry",
    "sweep": "sweeps.api",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"pdegcnn.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"pdegcnn.{name}")
    raise AttributeError(f"module 'pdegcnn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
