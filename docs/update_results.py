"""Fills the tables of results.md from the records in experiments/results, and draws its plots: `make results`.

A table follows a comment such as `<!-- table: drive paper -->`, which names an experiment and any further columns.
"""

import re
from pathlib import Path

from pdegcnn.common.figures import save_figure
from pdegcnn.common.files import write_text
from pdegcnn.reports.formats import to_markdown
from pdegcnn.reports.paper import PAPER
from pdegcnn.reports.plots import make_plots
from pdegcnn.reports.results import read_results
from pdegcnn.reports.rows import Row
from pdegcnn.reports.tables import Table
from pdegcnn.reports.titles import format_difference, format_score, score_title

DOCS = Path(__file__).parent
PAGE, RECORDS = DOCS / "results.md", DOCS.parent / "experiments" / "results"
_TITLES = {"paper": "the paper", "difference": "difference in Dice (95 % interval)"}


def rows_of(experiments: str) -> list[Row]:
    sections = (rows for name in experiments.split("+") for rows in read_results(RECORDS / name).sections.values())
    return [row for rows in sections for row in rows]


def table(experiments: str, *columns: str) -> str:
    """A column is a score, `steps`, `difference`, or `paper`, which also lists its networks that have no record."""
    rows = {row.label: row for row in rows_of(experiments)}
    family, headline = next((name.partition("/")[0], row.headline) for name, row in rows.items())
    names = [name for name in PAPER if name.startswith(family)] if "paper" in columns else list(rows)

    def cell(name: str, column: str) -> str | None:
        if column == "paper":
            return format_score(headline, PAPER[name].mean, PAPER[name].deviation)
        if column == "steps":
            return f"{rows[name].median('steps'):,.0f}"
        if column == "difference":
            found = rows[name].differences.get(headline)
            values = (
                (format_difference(headline, value) for value in (found.difference, *found.bounds)) if found else ()
            )
            return "{} ({} to {})".format(*values) if found else "baseline"
        return format_score(column, rows[name].mean(column), rows[name].deviation(column)) if name in rows else None

    cells = [
        [name, *((row.first["parameters"], len(row.seeds)) if (row := rows.get(name)) else (None, 0))]
        + [cell(name, column) for column in columns]
        for name in names
    ]
    titles = ["network", "parameters", "seeds", *(_TITLES.get(column) or score_title(column) for column in columns)]
    return to_markdown(Table("", titles, cells)).partition("\n\n")[2]


def filled(page: str) -> str:
    return re.sub(r"(<!-- table: (.*) -->\n)(\|.*\n)*", lambda found: found[1] + table(*found[2].split()), page)


if __name__ == "__main__":
    write_text(PAGE, filled(PAGE.read_text(encoding="utf-8")))
    for experiment in re.findall(r"\((\w+)\.png\)", PAGE.read_text(encoding="utf-8")):
        figure = next(figure for _, figure, swept in make_plots(rows_of(experiment)) if swept)
        save_figure(figure, DOCS / f"{experiment}.png")
