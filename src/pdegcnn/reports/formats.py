"""Writes tables for a terminal, as Markdown and as CSV. No name is ever read as markup or as a formula."""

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

from pdegcnn.reports.tables import Table, cell_text

_WIDTH = 100
_MOST_PRINTED_ROWS = 100


def print_tables(tables: list[Table], rest_in: str | None = None) -> None:
    """Print the tables, splitting any that is too wide. If a file `rest_in` has them whole, long ones are cut."""
    console = Console(width=_width())
    for table in map(_with_repeats_as_notes, tables):
        if rest_in and len(table.rows) > _MOST_PRINTED_ROWS:
            more = f"… and {len(table.rows) - _MOST_PRINTED_ROWS:,} more rows in {rest_in}."
            table = dataclasses.replace(table, rows=table.rows[:_MOST_PRINTED_ROWS], notes=[more, *table.notes])
        console.print("", Text(cell_text(table.title), "bold"), sep="\n")
        widths = _column_widths(table, console.width)
        for number, places in enumerate(table.split(widths, console.width + 2)):
            if number:
                console.print()
            console.print(_rich_table(table.select(places), int(widths[0]) - 2))
        print_text(table.notes)


def print_text(paragraphs: list[str], indent: str = "") -> None:
    for text in map(cell_text, paragraphs):
        print(textwrap.fill(text, _width(), initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False))


def _width() -> int:
    return min(shutil.get_terminal_size((_WIDTH, 0)).columns, _WIDTH) if sys.stdout.isatty() else _WIDTH


def _with_repeats_as_notes(table: Table) -> Table:
    repeated = table.repeated_texts()
    kept = table.select([place for place in range(len(table.columns)) if place not in repeated])
    return dataclasses.replace(kept, notes=[*repeated.values(), *table.notes])


def _column_widths(table: Table, room: int) -> list[float]:
    """Return each column's width with its padding. Text that would take over two fifths of the room is wrapped."""
    longest = [max(map(len, [cell_text(name), *table.texts(place)])) for place, name in enumerate(table.columns)]
    widths: list[float] = [min(length, room * 2 // 5) + 2 for length in longest]
    first_word = max((len(word) for text in table.texts(0) for word in text.split()), default=0)
    left = room + 2 - sum(widths[1:])
    if max(first_word + 2, widths[0] / 2) <= left < widths[0]:  # wrapping the names saves splitting the table
        widths[0] = left
    return widths


def _rich_table(table: Table, first_width: int) -> RichTable:
    columns = [
        Column(Text(cell_text(name)), justify="right" if numeric else "left", overflow="fold")
        for name, numeric in zip(table.columns, table.numeric_columns(), strict=True)
    ]
    columns[0].max_width = first_width
    shown = RichTable(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for row in table.rows:
        shown.add_row(*(Text(cell_text(cell)) for cell in row))
    return shown


def markdown_text(cell: Any) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$#]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9]))", r"\\\1", cell_text(cell))


def to_markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in (table.columns, *table.rows))
    rule = f"|{'|'.join('--:' if numeric else '---' for numeric in table.numeric_columns())}|"
    notes = [f"{markdown_text(note)}\n" for note in table.notes]
    return "\n".join([f"## {markdown_text(table.title)}", "", head, rule, *body, "", *notes])


def to_csv(table: Table) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_spreadsheet_cell, row) for row in (table.columns, *table.rows))
    return text.getvalue()


def _spreadsheet_cell(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = cell_text(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
