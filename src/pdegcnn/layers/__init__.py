"""The registry of layers. The built-in ones enter it as any plugin does."""

from pdegcnn.layers import blocks, curvature, finsler, free, semifield, shock  # noqa: F401 (which registers them)
from pdegcnn.layers.registry import register_layer

__all__ = ["register_layer"]
