"""The registry of layers. The built-in ones are registered as any plugin is."""

from pdegcnn.layers import blocks, curvature, finsler, free, semifield, shock  # noqa: F401 (importing registers them)
from pdegcnn.layers.registry import register_layer

__all__ = ["register_layer"]
