"""Segmentation: a class for each pixel."""

from pdegcnn.tasks.segmentation.task import Segmentation

__all__ = ["Segmentation"]
