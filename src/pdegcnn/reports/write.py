"""Writes a report in every format, prints it, and logs it to W&B."""

import base64
import io
import re
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from pdegcnn.common.files import write_bytes, write_text
from pdegcnn.config.spec import WandbSpec
from pdegcnn.reports import formats
from pdegcnn.reports.formats import markdown_text
from pdegcnn.reports.latex import to_latex
from pdegcnn.reports.report import Report
from pdegcnn.reports.tables import Table, cell_text
from pdegcnn.training.tracking import Tracker

_UTF8_MARK = "\ufeff"  # which tells Excel the encoding


def write_report(report: Report, out: Path) -> None:
    """Write the figures, and the tables as Markdown, CSV, LaTeX and HTML. Print the tables, and the verdict last."""
    for picture in report.pictures:
        write_bytes(out / picture.file, picture.png)
        if picture.pdf:
            write_bytes((out / picture.file).with_suffix(".pdf"), picture.pdf)
    write_text(out / "report.md", _markdown(report))
    write_text(out / "report.tex", to_latex(report.tables, report.remarks))
    write_text(out / "report.csv", _UTF8_MARK + formats.to_csv(report.flat))
    write_text(out / "runs.csv", formats.to_csv(report.runs))
    write_text(out / "report.html", _page(report))

    formats.print_tables(report.tables, rest_in="report.html")
    if report.remarks:
        print("\nNotes:")
        formats.print_text(report.remarks, indent="  ")
    print(f"\nThe report is {out / 'report.html'}")
    print("with .md, .csv and .tex, runs.csv, and each figure as PNG and PDF beside it.")
    for picture in report.pictures:
        if picture.requested:
            print(f"The figure that you asked for is {(out / picture.file).with_suffix('.pdf')}")
    for title, sentences in report.verdicts.items():
        print()
        formats.print_text([f"{title}.", *sentences] if len(report.verdicts) > 1 else sentences)


def _markdown(report: Report) -> str:
    parts = [report.preface or f"# {markdown_text(report.title)}\n"]
    for title, sentences in report.verdicts.items():
        parts.append(f"**{markdown_text(title)}.** {markdown_text(' '.join(sentences))}\n")
    parts.append(f"{report.method}\n")
    for table in report.tables:
        parts.append(formats.to_markdown(table))
        for picture in report.pictures:
            if picture.after == table.title:
                caption = markdown_text(picture.caption)
                parts.append(f"![{caption}]({picture.file})\n\n*{caption}.*\n")
    if report.remarks:
        parts.append("## Notes\n\n" + "".join(f"- {markdown_text(text)}\n" for text in report.remarks))
    return "\n".join(parts)


def _page(report: Report) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    templates.filters |= {"text": cell_text, "numeric": Table.numeric_columns}
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return templates.get_template("page.html").render(report=report)


def log_report(report: Report, out: Path, spec: WandbSpec) -> None:
    """Log the report as a W&B run of its own, in the group of the sweep's runs."""
    tracker = Tracker(spec, out)
    tracker.start("comparison", report.title, "report", {})
    tracker.use(lambda run: run.log(_for_wandb(report)))
    tracker.finish()


def _for_wandb(report: Report) -> dict[str, Any]:
    import wandb

    def key(section: str, number: int, title: str) -> str:
        """Return a key that is safe as a file name, which W&B makes of it."""
        return f"{section}/{number}_{re.sub('[^A-Za-z0-9]+', '_', title)[-60:].strip('_')}"

    values: dict[str, Any] = {"comparison": wandb.Table(columns=[*report.flat.columns], data=[*report.flat.rows])}
    for number, table in enumerate(report.tables, 1):
        cells = [[cell_text(cell) for cell in row] for row in table.rows]
        values[key("tables", number, table.title)] = wandb.Table(columns=[*table.columns], data=[*cells])
    for number, picture in enumerate(report.pictures, 1):
        image = wandb.Image(Image.open(io.BytesIO(picture.png)), caption=f"{picture.caption}. {picture.after}")
        values[key("pictures", number, picture.file.removesuffix(".png"))] = image
    if report.verdicts:
        verdicts = [[title, " ".join(sentences)] for title, sentences in report.verdicts.items()]
        values["verdict"] = wandb.Table(columns=["data", "verdict"], data=[*verdicts])
    return values
