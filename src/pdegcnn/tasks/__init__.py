"""LightningModules for segmentation and classification, with their losses, metrics and optimisers.

The modules are imported on first use, so that reading a config needs no Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdegcnn.tasks.classification import Classification
    from pdegcnn.tasks.segmentation import Segmentation

__all__ = ["Classification", "Segmentation"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pdegcnn.tasks' has no attribute {name!r}")
    return getattr(import_module(f"pdegcnn.tasks.{name.lower()}"), name)
