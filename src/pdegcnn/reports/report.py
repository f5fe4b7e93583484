"""All that a report says, before it has a format."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from pdegcnn.common.figures import png_bytes
from pdegcnn.reports.plots import make_plots
from pdegcnn.reports.results import Results
from pdegcnn.reports.tables import Table, flat_table, make_tables
from pdegcnn.reports.verdict import verdict

GALLERY = "cases.png"
# Other commands draw these into a sweep's folder, since they need its networks and its data.
_DRAWN = {GALLERY: "The cases on which the networks differ most", "robustness.png": "Scores under corruption"}
_METHOD = (
    "Scores are from the last epoch's weights unless a row says otherwise, as the mean ± the sample standard deviation "
    "over seeds. Dice is at probability 0.5, and pooled over all pixels unless a table says otherwise. Times are "
    "medians over runs."
)
_INTERVALS = (
    " An interval is for the difference on the same cases. It allows for the choice of cases, in whole groups, and for "
    "the noise of training. Those of one score hold for all rows at once; they are not corrected for the number of "
    "scores, so the verdict goes by the first."
)
_PAPER = " Where the paper leaves the protocol open, as with patches and batches, the shipped configs make the choice."


class Picture(NamedTuple):
    caption: str
    png: bytes
    after: str  # the title of the table that it follows
    file: str | None  # if report.md shows it too


class Report(NamedTuple):
    title: str
    preface: str
    method: str
    verdicts: dict[str, list[str]]  # by section
    tables: list[Table]
    flat: Table
    pictures: list[Picture]
    remarks: list[str]


def make_report(results: Results) -> Report:
    tables = make_tables(results)
    verdicts = {title: text for title, rows in results.sections.items() if (text := verdict(rows, results.missing))}
    method = _METHOD + _INTERVALS * bool(verdicts) + _PAPER * any("paper" in table.columns for table in tables)
    pictures, remarks = list(_pictures(results, tables)), results.remarks + results.unreadable
    return Report(results.title, results.preface, method, verdicts, tables, flat_table(results), pictures, remarks)


def _pictures(results: Results, tables: list[Table]) -> Iterator[Picture]:
    files: Counter[str] = Counter()
    for number, (title, rows) in enumerate(results.sections.items()):
        after = next((table.title for table in tables if table.title.startswith(f"{title}, against ")), title)
        plots = []
        for caption, figure, name in make_plots(rows):
            files.update([name] if name else [])
            plots.append(Picture(caption, png_bytes(figure), after, name and f"report_{name}_{files[name]}.png"))
        drawn = [results.folder / name for name in _DRAWN if number == 0 and (results.folder / name).is_file()]
        plots += [Picture(_DRAWN[path.name], path.read_bytes(), after, path.name) for path in drawn]
        yield from sorted(plots, key=lambda picture: picture.file is None)
