"""A report in every format."""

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
from pdegcnn.reports.report import Report
from pdegcnn.training.tracking import Tracker


def write_report(report: Report, out: Path) -> None:
    """Write it as Markdown, CSV, LaTeX and HTML. Print the tables, and the verdict last."""
    for picture in report.pictures:
        if picture.file:
            write_bytes(out / picture.file, picture.png)
    write_text(out / "report.md", _markdown(report))
    write_text(out / "report.tex", "\n".join(map(formats.to_latex, report.tables)))
    write_text(out / "report.csv", "\ufeff" + formats.to_csv(report.flat))  # the mark tells Excel it is UTF-8
    write_text(out / "report.html", _page(report))

    formats.print_tables(report.tables)
    if report.remarks:
        print("\nNot in the tables:")
        formats.print_text(report.remarks, indent="  ")
    print(f"\nThe report is {out / 'report.html'}\nwith .md, .csv and .tex beside it.")
    for title, sentences in report.verdicts.items():
        print()
        formats.print_text([f"{title}."] * (len(report.verdicts) > 1) + sentences)


def _markdown(report: Report) -> str:
    parts = [report.preface or f"# {markdown_text(report.title)}\n"]
    for title, sentences in report.verdicts.items():
        parts.append(f"**{markdown_text(title)}.** {markdown_text(' '.join(sentences))}\n")
    parts += [f"{report.method}\n", *map(formats.to_markdown, report.tables)]
    for caption, _, after, file in report.pictures:
        parts += [f"## {caption}\n\n{markdown_text(after)}.\n\n![{caption}]({file})\n"] * bool(file)
    if report.remarks:
        parts.append("## Not in the tables\n\n" + "".join(f"- {markdown_text(text)}\n" for text in report.remarks))
    return "\n".join(parts)


def _page(report: Report) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    templates.filters |= {"text": formats.cell_text, "numeric": formats.numeric_columns}
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return templates.get_template("page.html").render(report=report)


def log_report(report: Report, out: Path, spec: WandbSpec) -> None:
    """A W&B run of its own, in the group of the sweep's runs."""
    tracker = Tracker(spec, out)
    tracker.start("comparison", report.title, "report", {})
    tracker.use(lambda run: run.log(_for_wandb(report)))
    tracker.finish()


def _for_wandb(report: Report) -> dict[str, Any]:
    import wandb

    def key(section: str, number: int, title: str) -> str:
        """W&B makes a file's name of it."""
        return f"{section}/{number}_{re.sub('[^A-Za-z0-9]+', '_', title)[-60:].strip('_')}"

    values: dict[str, Any] = {"comparison": wandb.Table(columns=[*report.flat.columns], data=[*report.flat.rows])}
    for number, table in enumerate(report.tables, 1):
        cells = [[formats.cell_text(cell) for cell in row] for row in table.rows]
        values[key("tables", number, table.title)] = wandb.Table(columns=[*table.columns], data=[*cells])
    for number, (caption, png, after, _) in enumerate(report.pictures, 1):
        values[key("pictures", number, caption)] = wandb.Image(
            Image.open(io.BytesIO(png)), caption=f"{caption}. {after}"
        )
    if report.verdicts:
        values["verdict"] = wandb.Table(
            columns=["data", "verdict"], data=[[t, " ".join(s)] for t, s in report.verdicts.items()]
        )
    return values
