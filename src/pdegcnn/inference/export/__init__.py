"""Networks as ONNX files. Importing this needs the `export` extra."""

from pdegcnn.inference.export.verified import export

__all__ = ["export"]
