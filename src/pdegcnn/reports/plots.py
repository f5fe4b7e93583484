"""The plots of one section of a report."""

import itertools
import math
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdegcnn.common.schema import show
from pdegcnn.reports.formats import cell_text
from pdegcnn.reports.rows import Row
from pdegcnn.reports.tables import published
from pdegcnn.reports.titles import goodness, score_title

_AXES = {"model.alpha": "α", "model.depth": "depth", "data.train_images": "training images"}


class Plot(NamedTuple):
    caption: str
    figure: Figure
    name: str | None = None  # of its file, if report.md shows it too


def make_plots(rows: list[Row]) -> Iterator[Plot]:
    if any(found.bounds for row in rows for found in row.differences.values()):
        yield Plot("Differences from the baseline, with 95 % intervals", _intervals(rows), "intervals")
    if any(row.baseline or row.terms for row in rows):
        yield Plot("Score against training time", _against_time(rows), "time")
    yield Plot("Scores of the seeds", _distribution(rows))
    yield Plot("Learning curves, as the mean over seeds", _curves(rows))
    for key, name in _AXES.items():
        if figure := _against(rows, key, name):
            yield Plot(f"Score against {name}", figure, key.partition(".")[2])
    if len({row.first["parameters"] for row in rows}) > 1:
        yield Plot("Score against parameters", _against_parameters(rows))


def _plain(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that starts with an underscore."""
    return " " + textwrap.fill(cell_text(text), 44).replace("$", r"\$")


def _colour(index: int) -> tuple[float, ...]:
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def _unit(row: Row) -> int:
    return 100 if row.headline == "error" else 1


def _score_name(row: Row, split: str | None = None) -> str:
    return f"{split or row.split} {'error (%)' if row.headline == 'error' else 'Dice'}"


def _figure(columns: int = 1, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    figure = Figure((9, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(figure: Figure, panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.set_figheight(max(figure.get_figheight(), 0.2 * sum(label.count("\n") + 1 for label in labels) + 0.4))
    figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize="small")


def _distribution(rows: list[Row]) -> Figure:
    labels = [_plain(row.label) for row in rows]
    figure, (panel,) = _figure(height=1.0 + len(rows) * (0.4 + 0.15 * max(label.count("\n") for label in labels)))
    unit, marked = _unit(rows[0]), False
    for index, row in enumerate(rows):
        scores = [score * unit for score in row.scores()]
        if len(set(scores)) > 2:
            low, middle, high = statistics.quantiles(scores, method="inclusive")
            panel.barh(index, high - low, 0.45, low, color=_colour(index), alpha=0.25)
            panel.vlines(middle, index - 0.225, index + 0.225, color=_colour(index))
        panel.plot(scores, [index] * len(scores), "o", color=_colour(index), alpha=0.8, markersize=5)
        if paper := published(row):
            label = None if marked else "paper, mean ± std"
            panel.errorbar(paper.mean * unit, index + 0.3, xerr=paper.deviation * unit, fmt="kd", ms=4, label=label)
            marked = True
    panel.use_sticky_edges = False
    panel.set_yticks(range(len(rows)), labels, fontsize="small")
    panel.set(xlabel=_score_name(rows[0]), ylim=(len(rows) - 0.4, -0.6))
    if marked:
        _legend(figure, panel)
    return figure


def _intervals(rows: list[Row]) -> Figure:
    """A panel for each score."""
    others = [row for row in rows if row.differences]
    names = list(dict.fromkeys(name for row in others for name in row.differences))
    across, down = min(len(names), 3), math.ceil(len(names) / 3)
    figure = Figure((9, down * (1.0 + 0.4 * len(others))), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).flatten()
    for panel, name in zip(panels, names, strict=False):
        unit = 100 if name == "error" else 1
        for place, row in enumerate(others):
            if found := row.differences.get(name):
                half = found.bounds and (found.bounds[1] - found.difference) * unit
                style = {"color": _colour(rows.index(row)), "markerfacecolor": None if found.sign else "white"}
                panel.errorbar(found.difference * unit, place, xerr=half, fmt="o", capsize=4, **style)
        better = {1: ", higher is better", -1: ", lower is better", 0: ""}[goodness(others[0], name)]
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set_title(_plain(score_title(name) + " (points)" * (unit > 1) + better), fontsize="medium")
        panel.spines[["top", "right"]].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.tick_params(labelsize="small")
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    panels[0].set_yticks(range(len(others)), [_plain(row.label) for row in others])
    panels[0].set_ylim(len(others) - 0.5, -0.5)
    return figure


def _against_time(rows: list[Row]) -> Figure:
    """Each run's validation scores along its way, where it has those, and its final score."""
    key = f"validation/{rows[0].headline}"
    curves = any(key in epoch for row in rows for epoch in row.first["history"][:-1])
    figure, axes = _figure(1 + curves)
    for index, row in enumerate(rows):
        times = [statistics.fmean(record.training_seconds for record in folds) for folds in row.seeds.values()]
        scores = [score * _unit(row) for score in row.scores()]
        axes[-1].plot(times, scores, "o", color=_colour(index), alpha=0.8, label=_plain(row.label))
        for record in row.records if curves else ():
            clock = list(itertools.accumulate(epoch.get("seconds", 1) for epoch in record["history"]))
            scale = record.training_seconds / (clock[-1] or 1)  # the validations' own time is left out
            points = [
                (t * scale, e[key] * _unit(row)) for t, e in zip(clock, record["history"], strict=True) if key in e
            ]
            axes[0].plot(*zip(*points, strict=True), ".-", color=_colour(index), alpha=0.7, linewidth=1)
    for panel, split in zip(axes, ["validation"] * curves + [f"final {rows[0].split}"], strict=True):
        panel.set(xlabel="training time (s)", ylabel=_score_name(rows[0], split), xlim=(0, panel.get_xlim()[1] * 1.03))
    _legend(figure, axes[-1])
    return figure


def _curves(rows: list[Row]) -> Figure:
    key = f"validation/{rows[0].headline}"
    curves = {"loss": ("training loss", 1)}
    if any(key in epoch for row in rows for epoch in row.first["history"]):
        curves[key] = _score_name(rows[0], "validation"), _unit(rows[0])
    figure, axes = _figure(len(curves))
    for panel, (name, (title, unit)) in zip(axes, curves.items(), strict=True):
        for index, row in enumerate(rows):
            by_epoch = defaultdict(list)
            for epoch in (epoch for record in row.records for epoch in record["history"] if name in epoch):
                by_epoch[epoch["epoch"]].append(epoch[name] * unit)
            means = [statistics.fmean(values) for values in by_epoch.values()]
            panel.plot(list(by_epoch), means, ".-", markersize=3, color=_colour(index), label=_plain(row.label))
        panel.set(xlabel="epoch", ylabel=title)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure, axes[0])
    return figure


def _against(rows: list[Row], key: str, name: str) -> Figure | None:
    """A line through each set of rows that differ only in `key`."""
    lines = defaultdict(list)
    for row in (row for row in rows if row.settings.get(key) is not None):
        lines[str(sorted((k, str(v)) for k, v in row.given.items() if k != key))].append(row)
    swept = [sorted(line, key=lambda row: row.settings[key]) for line in lines.values() if len(line) > 1]
    if not swept:
        return None
    figure, (panel,) = _figure()
    for index, line in enumerate(swept):
        label, unit = line[0].label.replace(f" {key}={show(line[0].settings[key])}", ""), _unit(line[0])
        spread = [(row.deviation() or 0) * unit for row in line]
        values = [row.settings[key] for row in line]
        panel.errorbar(
            values, [row.mean() * unit for row in line], spread, fmt="o-", color=_colour(index), label=_plain(label)
        )
    panel.set(
        xlabel=name, ylabel=_score_name(rows[0]), xticks=sorted({row.settings[key] for line in swept for row in line})
    )
    _legend(figure, panel)
    return figure


def _against_parameters(rows: list[Row]) -> Figure:
    figure, (panel,) = _figure()
    for index, row in enumerate(rows):
        mean, spread = row.mean() * _unit(row), (row.deviation() or 0) * _unit(row)
        panel.errorbar(row.first["parameters"], mean, spread, fmt="o", color=_colour(index), label=_plain(row.label))
    panel.set(xscale="log", xlabel="parameters", ylabel=_score_name(rows[0]))
    _legend(figure, panel)
    return figure
