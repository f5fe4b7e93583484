"""PDE-based group equivariant convolutional networks.

Names are imported on first use, so that the command line starts at once and `pdegcnn.nn` needs only torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pdegcnn.common.version import __version__ as __version__

if TYPE_CHECKING:
    from pdegcnn import data, nn, ops, tasks, testing
    from pdegcnn.api import predict, train
    from pdegcnn.config.loading import build_model
    from pdegcnn.errors import InputError
    from pdegcnn.layers import register_layer
    from pdegcnn.models.equivariance import equivariance_error
    from pdegcnn.models.weights import load_model
    from pdegcnn.scores import register_score

__all__ = [
    "InputError",
    "build_model",
    "data",
    "equivariance_error",
    "load_model",
    "nn",
    "ops",
    "predict",
    "register_layer",
    "register_score",
    "tasks",
    "testing",
    "train",
]

_HOMES = {
    "InputError": "errors",
    "build_model": "config.loading",
    "equivariance_error": "models.equivariance",
    "load_model": "models.weights",
    "predict": "api",
    "register_layer": "layers",
    "register_score": "scores",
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
