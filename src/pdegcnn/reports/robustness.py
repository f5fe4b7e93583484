"""Scores under corruptions, as a table and as a plot."""

import statistics
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.common.files import write_text
from pdegcnn.data.corrupted import CORRUPTIONS
from pdegcnn.inference.robustness import CLEAN, Measured
from pdegcnn.reports.formats import to_csv
from pdegcnn.reports.tables import Table

_Curve = dict[float | None, list[float]]  # level → the runs' scores, from clean to severe


def write_robustness(rows: Sequence[Measured], folder: Path) -> list[Path]:
    names = list(dict.fromkeys(name for row in rows for name in row.scores))
    cells = [[*row[:-1], *map(row.scores.get, names)] for row in rows]
    write_text(table := folder / "robustness.csv", to_csv(Table("", [*Measured._fields[:-1], *names], cells)))
    return [table, save_figure(_plot(rows), folder / "robustness.png")]


def summary(rows: Sequence[Measured]) -> str:
    lines = [f"Mean {_headline(rows)}:"]
    for corruption, curves in _curves(rows).items():
        width = max(*map(len, curves), len(corruption) - 2)
        levels = (f"{_level(level):>8}" for level in next(iter(curves.values())))
        lines.append("".join([f"{corruption:{width + 2}}", *levels]))
        for network, curve in curves.items():
            lines.append("".join([f"  {network:{width}}", *(f"{statistics.fmean(s):8.4f}" for s in curve.values())]))
    return "\n".join(lines)


def _headline(rows: Sequence[Measured]) -> str:
    return "dice" if "dice" in rows[0].scores else "error"


def _level(level: float | None) -> str:
    return CLEAN if level is None else f"{level:g}"


def _curves(rows: Sequence[Measured]) -> dict[str, dict[str, _Curve]]:
    """By corruption and network."""
    kinds = dict.fromkeys(row.corruption for row in rows if row.corruption != CLEAN)
    curves: dict[str, dict[str, _Curve]] = {kind: defaultdict(lambda: defaultdict(list)) for kind in kinds}
    for row in rows:
        for kind in kinds if row.corruption == CLEAN else [row.corruption]:
            curves[kind][row.network][row.level].append(row.scores[_headline(rows)])
    return curves


def _plot(rows: Sequence[Measured]) -> Figure:
    """The levels are evenly spaced, since they mostly double."""
    panels, networks = _curves(rows), len({row.network for row in rows})
    figure = Figure((max(6, 2.6 * len(panels)), 3.4 + 0.22 * ((networks + 1) // 2)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for panel, (corruption, curves) in zip(axes, panels.items(), strict=True):
        for index, (network, curve) in enumerate(curves.items()):
            levels, scores, colour = list(map(_level, curve)), list(curve.values()), colormaps["tab10"](index % 10)
            runs = f" ({len(scores[0])} runs)" * (len(scores[0]) > 1)
            label = " " + textwrap.fill(network + runs, 48).replace("$", r"\$")  # a leading _ would hide it
            style = ("o-", "s--", "^:")[index // 10 % 3]
            panel.plot(levels, list(map(statistics.fmean, scores)), style, color=colour, markersize=4, label=label)
            panel.fill_between(levels, list(map(min, scores)), list(map(max, scores)), color=colour, alpha=0.18, lw=0)
        panel.set(title=corruption, xlabel=CORRUPTIONS[corruption].unit)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel(f"{' or '.join(sorted({row.split for row in rows}))} {_headline(rows).replace('dice', 'Dice')}")
    title = "The mean of the runs, and their range" if len({row.run for row in rows}) > networks else None
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False, title=title)
    return figure
