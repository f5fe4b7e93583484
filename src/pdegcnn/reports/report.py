"""Gathers all that a report says, before it has a format."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pdegcnn.common.figures import png_and_pdf
from pdegcnn.reports.plots import Plot, make_plots, requested_plots
from pdegcnn.reports.result_tables import cost_tables, flat_table, section_tables
from pdegcnn.reports.results import Results
from pdegcnn.reports.tables import Table
from pdegcnn.reports.verdict import verdict

GALLERY = "cases.png"
# Other commands draw these into a sweep's folder, since they need its networks and its data.
_DRAWN = {GALLERY: "The cases on which the networks differ most", "robustness.png": "Scores under corruption"}
_SCORES = (
    "Scores are from the last epoch's weights unless a row says otherwise, as the mean ± the sample standard deviation "
    "over seeds. Times are medians over runs."
)
_DICE = "Dice is at probability 0.5, and pooled over all pixels unless a table says otherwise."
_INTERVALS = (
    "An interval is for the difference on the same cases. It allows for the choice of cases, in whole groups, and for "
    "the noise of training. Those of one metric hold for all rows at once. They are not corrected for the number of "
    "metrics, so the verdict goes by one."
)
_PAPER = "Where the paper leaves the protocol open, as with patches and batches, the shipped configs make the choice."


class Picture(NamedTuple):
    caption: str
    png: bytes
    pdf: bytes | None  # None for one that another command drew
    after: str  # the title of the table that it follows
    file: str  # of the PNG
    requested: bool = False  # by --x or --y


class Report(NamedTuple):
    title: str
    preface: str
    method: str
    verdicts: dict[str, list[str]]  # by section
    tables: list[Table]
    flat: Table  # for report.csv
    runs: Table  # for runs.csv
    pictures: list[Picture]
    remarks: list[str]


def make_report(results: Results, x: Sequence[str] = (), y: str | None = None) -> Report:
    """Make the tables, the verdicts and the figures. The metric `y` against the keys `x` is one more figure."""
    requested = requested_plots(list(results.sections.values()), x, y) if x or y else []
    tables: list[Table] = []
    pictures: list[Picture] = []
    verdicts, used_names = {}, Counter[str]()
    for number, (title, rows) in enumerate(results.sections.items()):
        tables += section_tables(title, rows)
        after = tables[-1].title
        own = [_picture(plot, after, used_names) for section, plot in requested if section == title]
        pictures += [picture._replace(requested=True) for picture in own]
        pictures += [_picture(plot, after, used_names) for plot in make_plots(rows)]
        if number == 0:
            drawn = [results.folder / name for name in _DRAWN if (results.folder / name).is_file()]
            pictures += [Picture(_DRAWN[path.name], path.read_bytes(), None, after, path.name) for path in drawn]
        if sentences := verdict(rows, results.missing):
            verdicts[title] = sentences
    tables += cost_tables(results)

    method = [_SCORES]
    if any(row.headline == "dice" for row in results.rows):
        method.append(_DICE)
    if verdicts:
        method.append(_INTERVALS)
    if any("paper" in table.columns for table in tables):
        method.append(_PAPER)
    runs = results.runs.convert_dtypes().astype(object)
    return Report(
        results.title,
        results.preface,
        " ".join(method),
        verdicts,
        tables,
        flat_table(results),
        Table("runs", list(runs.columns), runs.where(runs.notna(), None).to_numpy().tolist()),
        pictures,
        results.unreadable + results.remarks,
    )


def _picture(plot: Plot, after: str, used_names: Counter[str]) -> Picture:
    """Render a figure. Its file is numbered, since each section may have one of that name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", plot.name)[:100].strip("_")
    used_names[name] += 1
    return Picture(plot.caption, *png_and_pdf(plot.figure), after, f"report_{name}_{used_names[name]}.png")
