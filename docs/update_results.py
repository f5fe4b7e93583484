"""Fills the tables of the manual from the records in experiments/results, and draws its figures: `make results`.

A table follows a comment such as `<!-- table: drive dice paper -->`, which names experiments, joined by +, and then
columns. A column is a metric, or one of the other names in `cell`. `On_RITE=rite:dice` is one with a title of its own,
from another experiment.
"""

import csv
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdegcnn.common.figures import add_legend, column_figure, save_figure, series_style
from pdegcnn.common.files import write_text
from pdegcnn.inference.robustness import Measured
from pdegcnn.reports.formats import to_markdown
from pdegcnn.reports.paper import PUBLISHED
from pdegcnn.reports.plots import requested_plots
from pdegcnn.reports.plots.networks import epochs_of
from pdegcnn.reports.results import read_results
from pdegcnn.reports.robustness import robustness_figure
from pdegcnn.reports.rows import Row
from pdegcnn.reports.tables import Table
from pdegcnn.reports.titles import Metric, score_title

DOCS = Path(__file__).parent
PAGES = [DOCS / "results.md", DOCS / "volumes.md"]
RECORDS = DOCS.parent / "experiments" / "results"
# The key that each experiment's figure has on its axis.
FIGURES = {
    "fast_alpha": "model.alpha",
    "fast_depth": "model.depth",
    "fast_images": "data.train_images",
    "fast_terms": "model.options.terms",
}
TERMS = {
    "convection": ["convection"],
    "+ diffusion": ["convection", "diffusion"],
    "+ dilation\nand erosion": ["convection", "dilation", "erosion"],
}
DPI = 150
_TITLES = {
    "paper": "the paper",
    "best_epoch": "diagnosis: best epoch",
    "training_seconds": "seconds",
    "catches_up": "time to match",
}


@cache
def rows_of(experiments: str) -> list[Row]:
    return [row for name in experiments.split("+") for row in read_results(RECORDS / name).rows]


def table(experiments: str, *columns: str) -> str:
    """Return a table as Markdown. Its parameters are those of the first column that has the network."""
    titles: list[str] = []
    networks: dict[str, list[Row]] = {}
    cells: list[dict[str, str | None]] = []
    for column in columns:
        title, _, source = column.rpartition("=")
        names, _, name = source.rpartition(":")
        rows = rows_of(names or experiments)
        titles.append(title.replace("_", " ") or _TITLES.get(name) or score_title(name))
        cells.append({network(row): cell(row, name, rows) for row in rows})
        for row in rows:
            networks.setdefault(network(row), []).append(row)
    lines = [
        [rows[0].label, rows[0].first["parameters"], seeds(rows), *(column.get(name) for column in cells)]
        for name, rows in networks.items()
    ]
    return to_markdown(Table("", ["network", "parameters", "seeds", *titles], lines)).partition("\n\n")[2]


def network(row: Row) -> str:
    """Return the label without its folder, so that drive/cde6 and authors/cde6 share a line."""
    return row.label.split("/", 1)[-1]


def seeds(rows: list[Row]) -> str:
    return " or ".join(map(str, sorted({len(row.seeds) for row in rows})))


def cell(row: Row, name: str, rows: list[Row]) -> str | None:
    if name == "paper":
        return Metric.of(rows).format(PUBLISHED[row.label].mean, PUBLISHED[row.label].deviation)
    if name in ("training_seconds", "steps"):
        return f"{row.median(name):,.0f}"
    if name == "best_epoch":
        return best_epoch(row)
    if name == "catches_up":
        return catches_up(row)
    return score(row, Metric.of(rows, name))


def catches_up(row: Row) -> str | None:
    """Return the share of the baseline's time at which the mean validation score first reaches its final one."""
    if not row.baseline:
        return None
    column = f"validation/{row.headline}"

    def curve(of: Row) -> pd.DataFrame:
        return epochs_of(of).dropna(subset=column).groupby("epoch")[["elapsed", column]].mean()

    own, goal = curve(row), curve(row.baseline).iloc[-1]
    times = own["elapsed"][own[column] >= goal[column]]
    return f"{times.iloc[0] / goal['elapsed']:.1f}" if len(times) else "never"


def score(row: Row, metric: Metric) -> str:
    if row.baseline:
        return against_baseline(row, metric)
    return metric.format(row.mean(metric.name), row.deviation(metric.name))


def best_epoch(row: Row) -> str | None:
    """Return by how much the best of the epochs that score_epochs.py scored beats the last."""
    file = row.first.folder.path / "epochs.csv"
    if not file.exists():
        return None
    scores = [float(line["dice"]) for line in csv.DictReader(file.read_text().splitlines())]
    return f"+{max(scores) - scores[-1]:.4f}"


def against_baseline(row: Row, metric: Metric) -> str:
    """Return the mean, its difference from the baseline with the interval, and a mark if that is significant."""
    metric = metric._replace(digits=min(metric.digits, 3))
    text, found = metric.format(row.mean(metric.name)), row.differences.get(metric.name)
    if not found or found.half_width is None:
        return text
    mark = {1: " ▲", -1: " ▼", 0: ""}[metric.significance(row)]
    return f"{text} ({metric.format_difference(found.difference)} ± {metric.format(found.half_width)}){mark}"


def figure(experiment: str) -> Figure:
    """Return what `pdegcnn report experiments/results/EXPERIMENT --x KEY` draws."""
    ((_, plot),) = requested_plots([rows_of(experiment)], [FIGURES[experiment]], None)
    return plot.figure


def noise_figure(table: Path) -> Figure:
    """Return what `pdegcnn robustness` drew beside its table."""
    rows = []
    for line in csv.DictReader(table.read_text().splitlines()):
        names = [line[column] for column in ("network", "run", "split", "corruption")]
        rows.append(Measured(*names, float(line["level"]) if line["level"] else None, {"dice": float(line["dice"])}))
    return robustness_figure(rows)


def terms_figure() -> Figure:
    """Return the PSNR of each choice of terms: in equal steps, in equal time, and in equal steps against α."""
    figure, (by_steps, by_time, by_alpha) = column_figure(columns=3, sharey=True)
    figure.set_figwidth(7.5)
    in_steps, in_time = rows_of("denoising_terms_steps"), rows_of("denoising_terms_time")

    def select(rows: list[Row], name: str, terms: list[str]) -> list[Row]:
        found = [row for row in rows if row.name == name and row.first["config"]["model"]["options"]["terms"] == terms]
        return sorted(found, key=alpha)

    def alpha(row: Row) -> float:
        return row.first["config"]["model"]["alpha"]

    def draw(panel: Axes, places: Iterable[float], rows: list[Row], **style: Any) -> None:
        panel.errorbar(list(places), [row.mean() for row in rows], [row.deviation() for row in rows], **style)

    for index, (name, title) in enumerate({"with_relu": "with a ReLU", "without_relu": "without"}.items()):
        style = series_style(index)
        for panel, rows in (by_steps, in_steps), (by_time, in_time):
            usual = [min(select(rows, name, terms), key=lambda row: abs(alpha(row) - 0.65)) for terms in TERMS.values()]
            draw(panel, range(len(TERMS)), usual, **style | {"linestyle": "none"})
            panel.set_xticks(range(len(TERMS)), TERMS)
            panel.set_xlim(-0.5, len(TERMS) - 0.5)
        for (label, terms), line in zip(TERMS.items(), (":", "--", "-"), strict=True):
            rows, label = select(in_steps, name, terms), " ".join(f"{label}, {title}".split())
            if len(rows) == 1:  # convection has no α
                by_alpha.axhline(rows[0].mean(), color=style["color"], linestyle=line, linewidth=1.1, label=label)
            else:
                draw(by_alpha, map(alpha, rows), rows, label=label, **style | {"linestyle": line})
    by_steps.set_title("equal steps, α = 0.65", fontsize=8)
    by_time.set_title("equal time, α = 0.65", fontsize=8)
    by_alpha.set_title("equal steps", fontsize=8)
    by_steps.set_ylabel("PSNR on Set12 (dB)")
    by_alpha.set_xlabel("α")
    add_legend(figure, by_alpha)
    return figure


def filled(page: str) -> str:
    return re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", lambda found: found[1] + table(*found[2].split()), page)


if __name__ == "__main__":
    for path in PAGES:
        write_text(path, filled(path.read_text(encoding="utf-8")))
    for name in FIGURES:
        save_figure(figure(name), DOCS / f"{name}.png", DPI)
    save_figure(terms_figure(), DOCS / "denoising_terms.png", DPI)
    noise = RECORDS / "fast_noise" / "robustness.csv"
    save_figure(noise_figure(noise), noise.with_suffix(".png"), DPI)
