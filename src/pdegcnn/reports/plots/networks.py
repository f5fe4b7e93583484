"""Figures with a mark or a curve for each row of a section."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdegcnn.common.figures import COLOURS, TICK_SIZE, add_legend, column_figure, plain_text, series_style
from pdegcnn.reports.keys import key_title
from pdegcnn.reports.plots.axes import ERROR_BARS, choose_scale, score_axis
from pdegcnn.reports.protocol import published
from pdegcnn.reports.rows import Row
from pdegcnn.reports.titles import Metric

_NAME_WIDTH = 24  # characters in a line of a row's name, where that is a tick label
_BETTER = {1: ", higher is better", -1: ", lower is better", 0: ""}


def seed_scores(rows: list[Row], metric: Metric) -> Figure:
    """Draw each seed's score, their mean and standard deviation, and the paper's result if there is one."""
    figure, (panel,) = column_figure(_height(rows, 0.3))
    for place, row in enumerate(rows):
        scores = np.multiply(row.scores(metric.name), metric.scale)
        panel.plot(scores, [place] * len(scores), "o", color=COLOURS[5], markersize=4, alpha=0.8, label="seeds")
        if len(scores) > 1:
            style = {"fmt": "|", "color": COLOURS[0], "markersize": 9, "label": "mean ± std", **ERROR_BARS}
            panel.errorbar(scores.mean(), place, xerr=scores.std(ddof=1), **style)
        if paper := published(row):
            style = {"fmt": "d", "color": COLOURS[1], "markersize": 3.5, "label": "the paper", **ERROR_BARS}
            panel.errorbar(paper.mean * metric.scale, place + 0.3, xerr=paper.deviation * metric.scale, **style)
    _name_rows(panel, rows)
    panel.set_xlabel(score_axis(rows[0].split, metric))
    add_legend(figure, panel)
    return figure


def intervals(rows: list[Row], metrics: list[Metric]) -> Figure:
    """Draw the differences from the baseline, in a panel for each metric. A significant one has a filled mark."""
    figure, panels = column_figure(len(metrics) * _height(rows, 0.2), rows=len(metrics))
    for panel, metric in zip(panels, metrics, strict=True):
        for place, row in enumerate(rows):
            if found := row.differences.get(metric.name):
                colour = {1: COLOURS[0], -1: COLOURS[1], 0: "0.3"}[metric.significance(row)]
                style = ERROR_BARS | {"color": colour, "markerfacecolor": colour if found.sign else "white"}
                half_width = None if found.half_width is None else found.half_width * metric.scale
                panel.errorbar(
                    found.difference * metric.scale, place, xerr=half_width, fmt="o", markersize=4.5, **style
                )
        panel.axvline(0, color="black", linewidth=0.8)
        _name_rows(panel, rows)
        unit = f" ({metric.difference_unit})" if metric.unit else ""
        against = f" from {rows[0].baseline.title}" if rows[0].baseline and len(metrics) == 1 else ""
        label = plain_text(f"Δ {metric.title}{unit}{against}{_BETTER[metric.direction]}", 32)
        panel.set_xlabel(label)
        figure.set_figheight(figure.get_figheight() + 0.14 * label.count("\n"))  # inches for each further line
    return figure


def against_cost(rows: list[Row], metric: Metric, cost: str) -> Figure:
    """Draw each row's mean and standard deviation against one of COSTS, such as its parameters."""
    figure, (panel,) = column_figure()
    costs = [row.median(cost) or 0 for row in rows]
    for index, (row, amount) in enumerate(zip(rows, costs, strict=True)):
        deviation = row.deviation(metric.name)
        style = series_style(index) | ERROR_BARS | {"linestyle": "none", "label": plain_text(row.title)}
        panel.errorbar(amount, row.mean(metric.name) * metric.scale, deviation and deviation * metric.scale, **style)
    if not choose_scale(panel, costs):
        panel.set_xlim(0, 1.08 * max(costs) or 1)
    panel.set(xlabel=key_title(cost), ylabel=score_axis(rows[0].split, metric))
    add_legend(figure, panel)
    return figure


def learning_curves(rows: list[Row], column: str, title: str, scale: int = 1, against_time: bool = False) -> Figure:
    """Draw a column of metrics.csv as the mean over each row's runs, with a band from the lowest to the highest."""
    figure, (panel,) = column_figure()
    for index, row in enumerate(rows):
        epochs = epochs_of(row)
        if column not in epochs:
            continue
        by_epoch = epochs.dropna(subset=column).groupby("epoch")
        values = by_epoch[column].agg(["mean", "min", "max"]) * scale
        places = by_epoch["elapsed"].mean() if against_time else values.index
        style = series_style(index) | {"markersize": 3, "markevery": max(1, len(values) // 8)}
        panel.plot(places, values["mean"], label=plain_text(row.title), **style)
        panel.fill_between(places, values["min"], values["max"], color=style["color"], alpha=0.15, linewidth=0)
    panel.set(xlabel=key_title("training_seconds") if against_time else "epoch", ylabel=title)
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=not against_time, steps=[1, 2, 5, 10]))
    add_legend(figure, panel)
    return figure


def epochs_of(row: Row) -> pd.DataFrame:
    """Return the epochs of all the row's runs. `elapsed` is the training time so far, without the validations."""
    lines = []
    for record in row.records:
        clock = np.cumsum([epoch.get("seconds", 1) for epoch in record["history"]])
        for epoch, seconds in zip(record["history"], clock, strict=True):
            lines.append(epoch | {"elapsed": record["training_seconds"] * seconds / (clock[-1] or 1)})
    return pd.DataFrame(lines)


def _height(rows: list[Row], spacing: float) -> float:
    """Return the inches that a panel takes which has the rows' names as its ticks."""
    lines = max(plain_text(row.title, _NAME_WIDTH).count("\n") + 1 for row in rows)
    return 0.55 + len(rows) * max(spacing, 0.06 + 0.12 * lines)


def _name_rows(panel: Axes, rows: list[Row]) -> None:
    panel.set_yticks(range(len(rows)), [plain_text(row.title, _NAME_WIDTH) for row in rows], fontsize=TICK_SIZE)
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
