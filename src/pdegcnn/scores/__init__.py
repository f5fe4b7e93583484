"""Scores of single cases. Importing this registers the built-in ones, and needs neither torch nor Lightning."""

from pdegcnn.scores import betti, cldice, dice, hd95, iou, nsd  # noqa: F401
from pdegcnn.scores.registry import higher_is_better, register_score

__all__ = ["higher_is_better", "register_score"]
