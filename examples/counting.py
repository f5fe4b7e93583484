"""A task of your own: count the objects in an image.

    pdegcnn train folder/tuned_classes "plugins=[examples/counting.py]" task=counting data.root=counts.csv

The data is a CSV with the columns `image` and `count`, or images and masks, whose objects are then counted.
"""

from collections.abc import Mapping
from typing import Any

import scipy
from torch import Tensor

import pdegcnn


@pdegcnn.register_task("counting")
class Counting(pdegcnn.tasks.Task):
    """The number of objects in an image."""

    headline = "mae"  # the score that comparisons go by
    higher_is_better = {"mae": False, "exact": True, "bias": None}  # noqa: RUF012

    @classmethod
    def describe_targets(cls, cases: Any, facts: Any) -> None:
        facts.classes = ["count"]  # names the network's one output, and its column in predictions.csv

    @classmethod
    def read_target(cls, case: Any, facts: Any) -> float:
        if "count" in case.cells:
            return float(case.cells["count"])
        if case.path is None:
            raise pdegcnn.InputError("Counting needs a column `count`, or a mask for each image.")
        return scipy.ndimage.label(case.pixels.any(-1))[1]

    def score_case(self, predicted: Tensor, target: Tensor) -> Mapping[str, Any]:
        """Each score becomes a column of cases.csv, and its mean is logged and reported."""
        error = float(predicted - target)
        return {"mae": abs(error), "exact": abs(error) < 0.5, "bias": error}
