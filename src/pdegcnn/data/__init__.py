"""LightningDataModules, with their patches, loaders and augmentation.

The DataModules are imported on first use, so that augmentation and `to_tensor` need no Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pdegcnn.data.classes import ClassFolders
    from pdegcnn.data.rotnist import RotNIST
    from pdegcnn.data.segmentation import Drive, MaskFolder

__all__ = ["ClassFolders", "Drive", "MaskFolder", "RotNIST"]

_HOMES = {"ClassFolders": "classes", "Drive": "segmentation", "MaskFolder": "segmentation", "RotNIST": "rotnist"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pdegcnn.data' has no attribute {name!r}")
    return getattr(import_module(f"pdegcnn.data.{_HOMES[name]}"), name)
