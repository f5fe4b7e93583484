"""A report in every format."""

import base64
from collections import Counter, defaultdict
from pathlib import Path

import jinja2

from pdegcnn.common.figures import png_bytes
from pdegcnn.common.files import write_bytes, write_text
from pdegcnn.reports import formats
from pdegcnn.reports.plots import make_plots
from pdegcnn.reports.records import Results
from pdegcnn.reports.tables import flat_table, make_tables

_METHOD = (
    "Scores are from the last epoch's weights unless a row says otherwise, as the mean ± the sample standard deviation "
    "over seeds. Dice is pooled over all pixels at probability 0.5. Times are medians over seeds. Where the paper "
    "leaves the protocol open, as with patches, batches and input normalisation, the shipped configs "
    "make the choice."
)


def write_report(results: Results, out: Path) -> None:
    """Print the tables, and write report.md with its plots, report.csv, report.tex and report.html."""
    tables, remarks = make_tables(results), results.remarks + results.unreadable
    formats.print_tables(tables)
    if remarks:
        print("\nNot in the tables:", *map(formats.cell_text, remarks), sep="\n  ")

    markdown = [results.preface or f"# {formats.markdown_text(results.title)}\n", f"{_METHOD}\n"]
    markdown += map(formats.to_markdown, tables)
    plots: dict[str, list[tuple[str, str]]] = defaultdict(list)
    files: Counter[str] = Counter()
    for title, rows in results.sections.items():
        for caption, figure, swept in make_plots(rows):
            picture = png_bytes(figure)
            plots[title].append((caption, base64.b64encode(picture).decode()))
            if swept:
                files[swept] += 1
                name = f"report_{swept.partition('.')[2]}_{files[swept]}.png"
                write_bytes(out / name, picture)
                markdown.append(f"## {caption}\n\n{formats.markdown_text(title)}.\n\n![{caption}]({name})\n")
    if remarks:
        markdown.append(
            "## Not in the tables\n\n" + "".join(f"- {formats.markdown_text(remark)}\n" for remark in remarks)
        )
    write_text(out / "report.md", "\n".join(markdown))
    write_text(out / "report.tex", "\n".join(map(formats.to_latex, tables)))
    write_text(out / "report.csv", "\ufeff" + formats.to_csv(flat_table(results)))  # the mark tells Excel it is UTF-8

    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    templates.filters |= {"text": formats.cell_text, "numeric": formats.numeric_columns}
    page = templates.get_template("page.html")
    write_text(
        out / "report.html",
        page.render(title=results.title, method=_METHOD, tables=tables, plots=plots, remarks=remarks),
    )
    print(f"\nThe report is {out / 'report.html'}, with .md, .csv and .tex beside it.")
