"""Tables as text. Whatever a name holds, it stays text in each format."""

import csv
import dataclasses
import io
import re
import shutil
import sys
import textwrap
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from pdegcnn.reports.tables import Table

_WIDTH = 100
_PROSE = 20  # characters, which no number has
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
    "β": r"$\beta$",
    "₀": "$_0$",
    "₁": "$_1$",
    "−": "$-$",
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
        all(re.fullmatch(r"[\d.,±%×+− ]*( points| to [\d.+−]+)?", cell_text(row[i])) for row in table.rows)
        for i in range(len(table.columns))
    ]


def print_tables(tables: list[Table]) -> None:
    console = Console(width=_width())
    for table in map(_without_repeats, tables):
        console.print("", Text(cell_text(table.title), "bold"), sep="\n")
        for number, part in enumerate(_side_by_side(table, console.width)):
            columns = [
                Column(Text(cell_text(name)), justify="right" if numeric else "left", overflow="fold")
                for name, numeric in zip(part.columns, numeric_columns(part), strict=True)
            ]
            shown = RichTable(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
            for row in part.rows:
                shown.add_row(*(Text(cell_text(cell)) for cell in row))
            console.print(*[""] * bool(number), shown, sep="\n")
        print_text(table.notes)


def print_text(paragraphs: list[str], indent: str = "") -> None:
    for text in map(cell_text, paragraphs):
        print(textwrap.fill(text, _width(), initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False))


def _width() -> int:
    return min(shutil.get_terminal_size((_WIDTH, 0)).columns, _WIDTH) if sys.stdout.isatty() else _WIDTH


def _without_repeats(table: Table) -> Table:
    """A long text that all rows have becomes a note."""
    texts = [{cell_text(row[place]) for row in table.rows} for place in range(len(table.columns))]
    repeated = [place for place in range(1, len(texts)) if len(texts[place]) == 1 and len(min(texts[place])) > _PROSE]
    notes = [f"{table.columns[place].capitalize()}: {min(texts[place])}" for place in repeated]
    kept = table.select([place for place in range(len(texts)) if place not in repeated])
    return dataclasses.replace(kept, notes=[*notes, *table.notes])


def _side_by_side(table: Table, width: int) -> list[Table]:
    """As many columns as fit without breaking a number, and then the others, each time after the first column."""
    cells = zip(table.columns, *table.rows, strict=True)
    widths = [min(max(len(cell_text(cell)) for cell in column), width * 2 // 5) + 2 for column in cells]
    parts = [[0]]
    for place in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[each] for each in (*parts[-1], place)) > width + 2:
            parts.append([0])
        parts[-1].append(place)
    return [table.select(places) for places in parts]


def markdown_text(cell: Any) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$#]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9]))", r"\\\1", cell_text(cell))


def to_markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in (table.columns, *table.rows))
    rule = f"|{'|'.join('--:' if numeric else '---' for numeric in numeric_columns(table))}|"
    notes = [f"{markdown_text(note)}\n" for note in table.notes]
    return "\n".join([f"## {markdown_text(table.title)}", "", head, rule, *body, "", *notes])


def to_latex(table: Table) -> str:
    def escape(cell: Any) -> str:
        return "".join(_LATEX.get(character, character) for character in cell_text(cell))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in (table.columns, *table.rows))
    alignment = "".join("r" if numeric else "l" for numeric in numeric_columns(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    caption = escape(" ".join([table.title + "." * bool(table.notes), *table.notes]))
    return "\n".join([r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", *lines, r"\end{table}", ""])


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
