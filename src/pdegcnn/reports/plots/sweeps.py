"""Figures of a metric against one swept key, or against two."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pdegcnn.common.figures import LABEL_SIZE, TICK_SIZE, add_legend, column_figure, plain_text, series_style
from pdegcnn.reports.keys import key_title, value_title
from pdegcnn.reports.plots.axes import ERROR_BARS, choose_scale, score_axis
from pdegcnn.reports.swept import Series, is_numeric
from pdegcnn.reports.titles import Metric

_MOST_TICKS, _MOST_ANNOTATED_COLUMNS = 16, 5


def against_key(lines: list[Series], metric: Metric) -> Figure:
    """Draw each series' means and standard deviations. Values that are no numbers are listed down the side."""
    (key,) = lines[0].keys
    rows = [row for line in lines for row in line.rows]
    values, numeric = Series("", (key,), rows).values(key), is_numeric(rows, key)
    names = [value_title(value) for value in values]
    figure, (panel,) = column_figure() if numeric else column_figure(0.6 + len(values) * (0.24 + 0.05 * len(lines)))
    for index, line in enumerate(lines):
        means = [row.mean(metric.name) * metric.scale for row in line.rows]
        deviations = np.array([row.deviation(metric.name) for row in line.rows], float) * metric.scale
        errors = None if np.isnan(deviations).all() else deviations
        style = series_style(index) | ERROR_BARS | {"label": plain_text(line.title)}
        if numeric:
            panel.errorbar([row.config[key] for row in line.rows], means, errors, **style)
        else:
            offset = 0.6 * (index + 0.5) / len(lines) - 0.3
            places = [names.index(value_title(row.config[key])) + offset for row in line.rows]
            panel.errorbar(means, places, xerr=errors, **style | {"linestyle": "none"})
    if numeric:
        _tick_values(panel, values)
        panel.set(xlabel=plain_text(key_title(key)), ylabel=score_axis(rows[0].split, metric))
    else:
        panel.set_yticks(range(len(names)), [plain_text(name, 22) for name in names])
        panel.set(xlabel=score_axis(rows[0].split, metric), ylabel=plain_text(key_title(key)))
        panel.set_ylim(len(names) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=4)
    if len(lines) > 1:
        add_legend(figure, panel)
    return figure


def _tick_values(panel: Axes, values: list[float]) -> None:
    """Put the ticks at the values themselves, unless their labels would touch."""
    places = np.log(values) if choose_scale(panel, values) else np.array(values)
    labels = [value_title(value) for value in values]
    if len(values) == 1 or np.diff(places).min() / np.ptp(places) > 0.024 * max(map(len, labels)):
        panel.set_xticks(values, labels)
        panel.set_xticks([], minor=True)


def heat_map(grid: Series, metric: Metric) -> Figure:
    """Draw the means with the first key down and the second across. Brighter is better, and the best has a frame."""
    cells = grid.grid()
    means = np.array([[row.mean(metric.name) if row else np.nan for row in line] for line in cells]) * metric.scale
    figure, (panel,) = column_figure(min(max(0.6 + 0.33 * len(cells), 1.9), 4))
    mesh = panel.pcolormesh(np.ma.masked_invalid(means), cmap="viridis_r" if metric.direction < 0 else "viridis")
    bar = figure.colorbar(mesh, ax=panel, fraction=0.06, pad=0.02)
    bar.set_label(score_axis(grid.rows[0].split, metric), fontsize=LABEL_SIZE)
    bar.ax.tick_params(labelsize=TICK_SIZE)

    best = metric.best(grid.rows)
    annotated = len(cells[0]) <= _MOST_ANNOTATED_COLUMNS and len(cells) <= 12
    for down, across in np.argwhere(np.isfinite(means)):
        row = cells[down][across]
        assert row is not None
        if row in best:
            panel.add_patch(Rectangle((across, down), 1, 1, fill=False, linewidth=1.3, clip_on=False, zorder=3))
        if annotated:
            text = metric.format(row.mean(metric.name), row.deviation(metric.name)).removesuffix(" %")
            red, green, *_ = mesh.to_rgba(means[down, across])
            label = panel.text(across + 0.5, down + 0.5, text.replace(" ± ", "\n±"), ha="center", va="center")
            label.set(color="white" if red + green < 0.85 else "black", fontsize=TICK_SIZE)

    for axis, key in zip((panel.yaxis, panel.xaxis), grid.keys, strict=True):
        names = [plain_text(value_title(value), 16) for value in grid.values(key)]
        step = -(-len(names) // _MOST_TICKS)
        axis.set_ticks(np.arange(0, len(names), step) + 0.5, names[::step])
        axis.set_label_text(plain_text(key_title(key, grid.keys)))
    if len(names[::step]) * (1 + max(map(len, names))) > 36:  # the names across would touch
        panel.tick_params(axis="x", labelrotation=90)
    panel.invert_yaxis()
    panel.grid(False)
    panel.spines[:].set_visible(False)
    return figure
