"""Tables as text. Whatever a name holds, it stays text in each format."""

import csv
import io
import re
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from pdegcnn.reports.tables import Table

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ these two would be read as its arguments
    "*": "{*}",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "α": r"$\alpha$",
}


def cell_text(cell: Any) -> str:
    """On one line, and without the control characters that a terminal would obey."""
    return (
        ""
        if cell is None
        else f"{cell:,}"
        if isinstance(cell, int)
        else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(cell))
    )


def numeric_columns(table: Table) -> list[bool]:
    return [
        all(re.fullmatch(r"[\d.,±%× ]*", cell_text(row[i])) for row in table.rows) for i in range(len(table.columns))
    ]


def print_tables(tables: list[Table]) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 250  # a log file has no edge to wrap at
    for table in tables:
        columns = [
            Column(Text(cell_text(name)), justify="right" if numeric else "left", overflow="fold")
            for name, numeric in zip(table.columns, numeric_columns(table), strict=True)
        ]
        shown = RichTable(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
        for row in table.rows:
            shown.add_row(*(Text(cell_text(cell)) for cell in row))
        console.print("", Text(cell_text(table.title), "bold"), shown, sep="\n")


def markdown_text(cell: Any) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$#]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9]))", r"\\\1", cell_text(cell))


def to_markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in (table.columns, *table.rows))
    rule = f"|{'|'.join('--:' if numeric else '---' for numeric in numeric_columns(table))}|"
    return "\n".join([f"## {markdown_text(table.title)}", "", head, rule, *body, ""])


def to_latex(table: Table) -> str:
    def escape(cell: Any) -> str:
        return "".join(_LATEX.get(character, character) for character in cell_text(cell))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in (table.columns, *table.rows))
    alignment = "".join("r" if numeric else "l" for numeric in numeric_columns(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join(
        [r"\begin{table}", r"\centering", rf"\caption{{{escape(table.title)}}}", *lines, r"\end{table}", ""]
    )


def to_csv(table: Table) -> str:
    def inert(cell: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        if not isinstance(cell, str):
            return cell
        return f"'{cell_text(cell)}" if cell_text(cell).lstrip().startswith(("=", "+", "-", "@")) else cell_text(cell)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [inert(cell) for cell in row] for row in (table.columns, *table.rows)
    )
    return text.getvalue()
