"""What the axes of all figures have in common."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from pdegcnn.common.figures import plain_text
from pdegcnn.reports.titles import Metric

ERROR_BARS: dict[str, Any] = {"capsize": 2.5, "elinewidth": 0.9}
_LOGARITHMIC_FROM = 8  # the ratio of the largest value to the smallest


def score_axis(split: str, metric: Metric) -> str:
    return plain_text(f"{split} {metric.axis}", 34)


def choose_scale(panel: Axes, values: Sequence[float]) -> bool:
    """Make the x axis logarithmic if the values span about an order of magnitude. Returns whether it did."""
    if min(values) <= 0 or max(values) < _LOGARITHMIC_FROM * min(values):
        return False
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 3) if max(values) < 300 * min(values) else (1,)))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())
    return True
