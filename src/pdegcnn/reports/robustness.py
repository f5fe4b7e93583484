"""Writes the scores under corruptions as a table and as a figure."""

import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from pdegcnn.common.figures import (
    LABEL_SIZE,
    PAPER_DPI,
    add_legend,
    column_figure,
    plain_text,
    save_figure,
    series_style,
)
from pdegcnn.common.files import write_text
from pdegcnn.data.corrupted import CORRUPTIONS
from pdegcnn.inference.robustness import CLEAN, Measured
from pdegcnn.reports.formats import to_csv
from pdegcnn.reports.tables import Table
from pdegcnn.reports.titles import score_title

_COLUMNS = ("network", "run", "split", "corruption", "level")


def write_robustness(rows: Sequence[Measured], folder: Path) -> list[Path]:
    """Write robustness.csv, and the figure as PNG and PDF. Returns the paths of the first two."""
    names = list(dict.fromkeys(name for row in rows for name in row.scores))
    lines = [[*(getattr(row, column) for column in _COLUMNS), *map(row.scores.get, names)] for row in rows]
    table = folder / "robustness.csv"
    write_text(table, to_csv(Table("", [*_COLUMNS, *names], lines)))
    return [table, save_figure(robustness_figure(rows), folder / "robustness.png", PAPER_DPI, pdf=True)]


def summary(rows: Sequence[Measured]) -> str:
    """Return the networks' mean headline at each level of each corruption, as text."""
    lines = [f"Mean {score_title(_headline(rows))}:"]
    for corruption, curves in _curves(rows).items():
        means = curves["mean"].unstack().loc[curves.index.unique("network"), curves.index.unique("level")]
        lines.append(means.rename_axis(index=None, columns=corruption).to_string(float_format="{:.4f}".format))
    return "\n".join(lines)


def _headline(rows: Sequence[Measured]) -> str:
    """Return the task's headline metric, which comes first in a row's scores."""
    return next(iter(rows[0].scores))


def _curves(rows: Sequence[Measured]) -> dict[str, pd.DataFrame]:
    """Return for each corruption the headline's mean, min and max over runs, by network and level, clean first."""
    frame = pd.DataFrame(
        {
            "network": row.network,
            "corruption": row.corruption,
            "level": CLEAN if row.level is None else f"{row.level:g}",
            "score": row.scores.get(_headline(rows), math.nan),
        }
        for row in rows
    )
    curves = {}
    for corruption in dict.fromkeys(row.corruption for row in rows if row.corruption != CLEAN):
        measured = frame[frame["corruption"].isin([CLEAN, corruption])]
        curves[corruption] = measured.groupby(["network", "level"], sort=False)["score"].agg(["mean", "min", "max"])
    return curves


def robustness_figure(rows: Sequence[Measured]) -> Figure:
    """Draw a panel for each corruption, with a band over the runs' range. The levels are spaced evenly."""
    curves = _curves(rows)
    across = min(len(curves), 2)
    down = math.ceil(len(curves) / across)
    figure, panels = column_figure(0.5 + 1.5 * down, down, across, sharey=True)
    for panel, (corruption, networks) in zip(panels, curves.items(), strict=False):
        for index, (network, curve) in enumerate(networks.groupby("network", sort=False)):
            levels, style = list(curve.index.get_level_values("level")), series_style(index)
            panel.plot(levels, curve["mean"].to_numpy(), label=plain_text(str(network)), **style)
            panel.fill_between(levels, curve["min"], curve["max"], color=style["color"], alpha=0.15, linewidth=0)
        panel.set_title(corruption, fontsize=LABEL_SIZE)
        panel.set_xlabel(CORRUPTIONS[corruption].unit)
    for panel in panels[len(curves) :]:
        panel.set_visible(False)
    splits = " or ".join(sorted({row.split for row in rows}))
    for panel in panels[::across]:
        panel.set_ylabel(plain_text(f"{splits} {score_title(_headline(rows))}"))
    add_legend(figure, panels[0])
    return figure
