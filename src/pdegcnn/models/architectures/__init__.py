"""The registry of architectures. The built-in ones are registered as any plugin is."""

from pdegcnn.models.architectures import lenet5, stacked, strided, unet  # noqa: F401 (importing registers them)
from pdegcnn.models.architectures.registry import (
    ARCHITECTURES,
    all_architectures,
    find_architecture,
    register_architecture,
)

__all__ = ["ARCHITECTURES", "all_architectures", "find_architecture", "register_architecture"]
