"""Restoration: from an image to an image, as in denoising."""

from pdegcnn.tasks.restoration.task import Restoration

__all__ = ["Restoration"]
