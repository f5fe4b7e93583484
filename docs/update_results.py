"""Fills the tables of results.md from the records in experiments/results, and draws its plots: `make results`.

A table follows a comment such as `<!-- table: drive paper -->`, which names an experiment and any further columns.
"""

import csv
import re
from pathlib import Path

from matplotlib.figure import Figure

from pdegcnn.common.figures import save_figure
from pdegcnn.common.files import write_text
from pdegcnn.datasets.cases import group_by
from pdegcnn.reports.formats import to_markdown
from pdegcnn.reports.paper import PUBLISHED
from pdegcnn.reports.plots import make_plots
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.reports.tables import Table
from pdegcnn.reports.titles import format_score, goodness, score_title

DOCS = Path(__file__).parent
PAGE, RECORDS = DOCS / "results.md", DOCS.parent / "experiments" / "results"
_TITLES = {"paper": "the paper", "best_epoch": "diagnosis: best epoch"}


def rows_of(experiments: str) -> list[Row]:
    sections = (rows for name in experiments.split("+") for rows in read_results(RECORDS / name).sections.values())
    return [row for rows in sections for row in rows]


def table(experiments: str, *columns: str) -> str:
    """A column is a score, `seconds`, `paper` or `best_epoch`."""
    rows = rows_of(experiments)

    def cell(row: Row, column: str) -> str | None:
        if column == "paper":
            return format_score(row.headline, PUBLISHED[row.label].mean, PUBLISHED[row.label].deviation)
        if column == "seconds":
            return f"{row.median('training_seconds'):,.0f}"
        if column == "best_epoch":
            return best_epoch(row)
        if any(row.baseline for row in rows):
            return against_baseline(row, column)
        return format_score(column, row.mean(column), row.deviation(column))

    cells = [[row.label, row.first["parameters"], len(row.seeds), *(cell(row, c) for c in columns)] for row in rows]
    titles = ["network", "parameters", "seeds", *(_TITLES.get(column) or score_title(column) for column in columns)]
    return to_markdown(Table("", titles, cells)).partition("\n\n")[2]


def best_epoch(row: Row) -> str | None:
    """What the best of the epochs that score_epochs.py scored has over the last."""
    if not (file := row.first.folder.path / "epochs.csv").exists():
        return None
    scores = [float(line["dice"]) for line in csv.DictReader(file.read_text().splitlines())]
    return f"+{max(scores) - scores[-1]:.4f}"


def against_baseline(row: Row, score: str) -> str:
    """The mean, and its difference with the interval, and whether that is surely better or worse."""
    digits = 1 if score.startswith("betti") else 3
    text = f"{row.mean(score):.{digits}f}"
    if not (found := row.differences.get(score)) or not found.bounds:
        return text
    difference = f"{found.difference:+.{digits}f} ± {found.bounds[1] - found.difference:.{digits}f}".replace("-", "−")
    return f"{text} ({difference})" + {1: " ▲", -1: " ▼", 0: ""}[found.sign * goodness(row, score)]


def terms_plot() -> Figure:
    """Each seed of each choice of terms, the best choice first."""
    rows, figure = rows_of("fast_terms"), Figure((9, 3.2), layout="constrained")
    panel, choices = figure.subplots(), group_by(rows, lambda row: " + ".join(row.settings["model.options.terms"]))
    order = sorted(choices, key=lambda terms: -sum(row.mean(row.headline) for row in choices[terms]))
    for place, terms in enumerate(order):
        for index, row in enumerate(choices[terms]):
            label = None if place else row.settings["name"].replace("_relu", " a ReLU")
            panel.plot(row.scores(), [place] * len(row.seeds), "os"[index], color=f"C{index}", alpha=0.7, label=label)
    panel.set_yticks(range(len(order)), order)
    panel.set(xlabel="validation Dice", ylim=(len(order) - 0.5, -0.5))
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def filled(page: str) -> str:
    return re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", lambda found: found[1] + table(*found[2].split()), page)


if __name__ == "__main__":
    write_text(PAGE, filled(PAGE.read_text(encoding="utf-8")))
    for experiment in re.findall(r"\((\w+)\.png\)", PAGE.read_text(encoding="utf-8")):
        swept = (figure for _, figure, name in make_plots(rows_of(experiment)) if name)
        save_figure(terms_plot() if experiment == "fast_terms" else next(swept), DOCS / f"{experiment}.png")
