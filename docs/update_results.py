"""Fills the tables of results.md from the records in experiments/results, and draws its figures: `make results`.

A table follows a comment such as `<!-- table: drive dice paper -->`, which names experiments and then columns.
"""

import csv
import re
from pathlib import Path

from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.common.files import write_text
from pdegcnn.inference.robustness import Measured
from pdegcnn.reports.formats import to_markdown
from pdegcnn.reports.paper import PUBLISHED
from pdegcnn.reports.plots import requested_plots
from pdegcnn.reports.results import read_results
from pdegcnn.reports.robustness import robustness_figure
from pdegcnn.reports.rows import Row
from pdegcnn.reports.tables import Table
from pdegcnn.reports.titles import Metric, score_title

DOCS = Path(__file__).parent
PAGE, RECORDS = DOCS / "results.md", DOCS.parent / "experiments" / "results"
# The key that each experiment's figure has on its axis.
FIGURES = {
    "fast_alpha": "model.alpha",
    "fast_depth": "model.depth",
    "fast_images": "data.train_images",
    "fast_terms": "model.options.terms",
}
DPI = 150
_TITLES = {"paper": "the paper", "best_epoch": "diagnosis: best epoch"}


def rows_of(experiments: str) -> list[Row]:
    return [row for name in experiments.split("+") for row in read_results(RECORDS / name).rows]


def table(experiments: str, *columns: str) -> str:
    """Return a table as Markdown. A column is a metric, `seconds`, `paper` or `best_epoch`."""
    rows = rows_of(experiments)

    def cell(row: Row, column: str) -> str | None:
        if column == "paper":
            return Metric.of(rows).format(PUBLISHED[row.label].mean, PUBLISHED[row.label].deviation)
        if column == "seconds":
            return f"{row.median('training_seconds'):,.0f}"
        if column == "best_epoch":
            return best_epoch(row)
        if row.baseline:
            return against_baseline(row, Metric.of(rows, column))
        return Metric.of(rows, column).format(row.mean(column), row.deviation(column))

    cells = [[row.label, row.first["parameters"], len(row.seeds), *(cell(row, c) for c in columns)] for row in rows]
    titles = ["network", "parameters", "seeds", *(_TITLES.get(column) or score_title(column) for column in columns)]
    return to_markdown(Table("", titles, cells)).partition("\n\n")[2]


def best_epoch(row: Row) -> str | None:
    """Return by how much the best of the epochs that score_epochs.py scored beats the last."""
    file = row.first.folder.path / "epochs.csv"
    if not file.exists():
        return None
    scores = [float(line["dice"]) for line in csv.DictReader(file.read_text().splitlines())]
    return f"+{max(scores) - scores[-1]:.4f}"


def against_baseline(row: Row, metric: Metric) -> str:
    """Return the mean, its difference from the baseline with the interval, and a mark if that is significant."""
    metric = metric._replace(digits=metric.digits - 1)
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


def filled(page: str) -> str:
    return re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", lambda found: found[1] + table(*found[2].split()), page)


if __name__ == "__main__":
    write_text(PAGE, filled(PAGE.read_text(encoding="utf-8")))
    for name in FIGURES:
        save_figure(figure(name), DOCS / f"{name}.png", DPI)
    noise = RECORDS / "fast_noise" / "robustness.csv"
    save_figure(noise_figure(noise), noise.with_suffix(".png"), DPI)
