"""Writes tables for LaTeX. They need only booktabs, and fit the text width of the class `article`.

A table is made to fit by estimating the width of its text: with smaller type, by wrapping its text columns, or
by stacking parts that each repeat the first column.
"""

import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from pdegcnn.reports.tables import Cell, Table, cell_text

_TEXT_WIDTH, _COLUMN_SEPARATION = 345, 5  # points
_TEXT_COLUMN_WIDTHS = (345, 220, 180, 150, 125, 100, 80)  # points, at which wrapping is tried
_LONGEST_WORD = 12  # em; a longer one in a heading is broken
_SIZES = {9: r"\small", 8: r"\footnotesize"}  # by their points
_LINES_ON_A_PAGE, _HEADING_LINES = 42, 4
_FLOATS_IN_A_ROW = 12  # LaTeX holds back only so many floats

_MARKS = {1: r"$^{*}$", -1: r"$^{\dagger}$"}
_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ these two would be read as its arguments
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "°": r"$^\circ$",
    "−": "$-$",
    "–": "--",
    "λ": r"$\lambda$",  # Unicode spells it lamda
    "ℝ": "R",
}
# Upper bounds on the widths of Computer Modern's characters, in em. Any other character counts as 0.8.
_EMS = {
    character: width
    for characters, width in (
        ("il.,:;!'[]", 0.28),
        ("fj -", 0.34),
        ("rst()I₀₁", 0.4),
        ("cez", 0.45),
        ("0123456789ago/_–", 0.5),
        ("bdhknpquvxyS", 0.56),
        ("m%", 0.84),
        ("MW", 1.03),
    )
    for character in characters
}
_SMALL_TYPE, _BOLD = 1.07, 1.16  # how much wider these are, for their size


class _Layout(NamedTuple):
    points: int  # the size of type
    widths: list[float]  # what each column may take, in em
    parts: list[list[int]]  # the columns of each stacked part

    def lines(self, row: list[Any]) -> int:
        """Return how many lines a row takes in all parts together."""
        heights = [len(_wrap(cell, width)) for cell, width in zip(row, self.widths, strict=True)]
        return sum(max(heights[place] for place in part) for part in self.parts)


def to_latex(tables: list[Table], notes: list[str]) -> str:
    """Return the tables as floats, to be included in a document. The notes come first, as comments."""
    parts = ["\n".join([r"% Needs \usepackage{booktabs}.", *map(_comment, notes), ""])]
    for number, text in enumerate((text for table in tables for text in _floats(table)), 1):
        parts.append(text)
        if number % _FLOATS_IN_A_ROW == 0:
            parts.append("\\clearpage\n")
    return "\n".join(parts)


def _floats(table: Table) -> Iterator[str]:
    """Yield the table as one float, or as several if it is longer than a page."""
    comments = [] if table.caption is None else list(map(_comment, table.notes))
    table, caption = _for_paper(table)
    layout = _layout(table)
    for number, rows in enumerate(_pages(table, layout)):
        page = dataclasses.replace(table, rows=rows)
        tabulars = [_tabular(page.select(part), [layout.widths[place] for place in part]) for part in layout.parts]
        lines = [
            r"\begin{table}[htbp]",
            rf"\caption{{{_breakable(table.title)} (continued).}}" if number else rf"\caption{{{caption}}}",
            rf"\medskip\centering{_SIZES[layout.points]}\setlength{{\tabcolsep}}{{{_COLUMN_SEPARATION}pt}}",
            "\n\\par\\medskip\n".join(tabulars),
            r"\end{table}",
        ]
        yield "\n".join([*([] if number else comments), *lines, ""])


def _for_paper(table: Table) -> tuple[Table, str]:
    """Return the table with the columns that a paper shows, and its caption as LaTeX."""
    table = table.select([place for place, name in enumerate(table.columns) if name not in table.not_for_paper])
    repeated = table.repeated_texts()
    table = table.select([place for place in range(len(table.columns)) if place not in repeated])
    text = " ".join(table.notes) if table.caption is None else table.caption
    sentences = list(map(_breakable, filter(None, [f"{table.title}.", text, *repeated.values()])))
    cells = [cell for row in table.rows for cell in row if isinstance(cell, Cell)]
    if any(cell.best for cell in cells):
        sentences.append("The best is in bold.")
    for significance, word in ((1, "better"), (-1, "worse")):
        if any(cell.significance == significance for cell in cells):
            sentences.append(rf"{_MARKS[significance]}Significantly {word} than the baseline, at the 5\,\% level.")
    return table, " ".join(sentences)


def _layout(table: Table) -> _Layout:
    """Return the layout that fits in the fewest parts, then in the fewest lines, and then with the largest type."""
    numeric, padding, fitting = table.numeric_columns(), 2 * _COLUMN_SEPARATION, []
    natural = [_column_width(table, place) for place in range(len(numeric))]
    for points, limit in itertools.product(_SIZES, _TEXT_COLUMN_WIDTHS):
        widths = [ems if number else min(ems, limit / points) for ems, number in zip(natural, numeric, strict=True)]
        padded = [ems * points + padding for ems in widths]
        layout = _Layout(points, widths, table.split(padded, _TEXT_WIDTH))
        if all(sum(padded[place] for place in part) <= _TEXT_WIDTH for part in layout.parts):
            fitting.append(layout)
    sample = table.rows[:: len(table.rows) // _LINES_ON_A_PAGE + 1]  # enough to judge by
    return min(fitting or [layout], key=lambda each: (len(each.parts), sum(map(each.lines, sample))))


def _column_width(table: Table, place: int) -> float:
    """Return the width of the widest cell, or of the longest word of the heading, which is wrapped."""
    words = [min(_width(word.rstrip()), _LONGEST_WORD) for word in _words(cell_text(table.columns[place]))]
    return max([*words, *(_width(row[place]) for row in table.rows), 2])


def _pages(table: Table, layout: _Layout) -> Iterator[list[list[Any]]]:
    """Yield as many rows at a time as fit on a page."""
    room = _LINES_ON_A_PAGE - _HEADING_LINES * len(layout.parts)
    page: list[list[Any]] = []
    used = 0
    for row in table.rows:
        if page and used + layout.lines(row) > room:
            yield page
            page, used = [], 0
        page.append(row)
        used += layout.lines(row)
    yield page


def _tabular(table: Table, widths: list[float]) -> str:
    alignments = ["r" if numeric else "l" for numeric in table.numeric_columns()]

    def line(cells: list[Any], position: str) -> str:
        columns = zip(cells, widths, alignments, strict=True)
        return " & ".join(_cell(cell, width, align, position) for cell, width, align in columns) + r" \\"

    body = [line(row, "t") for row in table.rows]
    lines = [r"\toprule", line(table.columns, "b"), r"\midrule", *body, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{''.join(alignments)}}}", *lines, r"\end{tabular}"])


def _cell(cell: Any, width: float, alignment: str, position: str) -> str:
    """Return a cell as LaTeX. One of several lines is aligned by its top ("t") or its bottom ("b")."""
    lines = list(map(_escape, _wrap(cell, width)))
    text = r"\\".join(lines)
    if len(lines) > 1:
        text = rf"\begin{{tabular}}[{position}]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"
    if isinstance(cell, Cell) and cell.best:
        text = rf"\textbf{{{text}}}"
    if isinstance(cell, Cell) and cell.significance:
        text += rf"\rlap{{{_MARKS[cell.significance]}}}"  # in the padding, so that the digits stay aligned
    return text


def _wrap(cell: Any, width: float) -> list[str]:
    """Break a cell's text into lines of at most that width, between words if possible."""
    if _width(cell) <= width:
        return [_text(cell)]
    lines = [""]
    for word in _words(_text(cell)):
        pieces = [word] if _width(word.rstrip()) <= width else list(word)
        for piece in pieces:
            if lines[-1] and _width((lines[-1] + piece).rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return [line.strip() for line in lines]


def _words(text: str) -> list[str]:
    """Split text wherever a line may end. A short `key = value` stays together, and so does `95 %`."""
    return re.findall(r"\S{1,8} = \S{1,6}(?: |$)|\d+ % ?|[^ /_]*[ /_]|[^ /_]+", text)


def _text(cell: Any) -> str:
    return cell_text(cell.for_paper if isinstance(cell, Cell) and cell.for_paper else cell)


def _width(cell: Any) -> float:
    """Return an upper bound on the width of a cell, in em."""
    ems = sum(_EMS.get(character, 0.8) for character in _text(cell))
    return ems * _SMALL_TYPE * (_BOLD if isinstance(cell, Cell) and cell.best else 1)


def _escape(text: str) -> str:
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    name = unicodedata.name(character, "")
    if name.startswith(("SUBSCRIPT", "SUPERSCRIPT")) and character.isdigit():
        return f"${'_' if name.startswith('SUBSCRIPT') else '^'}{unicodedata.digit(character)}$"
    if greek := re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", name):
        return f"$\\{greek[1].lower()}$"
    if greek := re.fullmatch(r"GREEK CAPITAL LETTER (GAMMA|DELTA|THETA|XI|PI|SIGMA|PHI|PSI|OMEGA)", name):
        return f"$\\{greek[1].capitalize()}$"
    return character


def _breakable(text: str) -> str:
    """Escape the text of a caption, and let a line end within a long word, such as a path."""
    words = []
    for word in cell_text(text).split(" "):
        pieces = re.findall(r"[^/_.=]{0,12}.", word) if len(word) > 24 else [word]
        words.append(r"\allowbreak{}".join(map(_escape, pieces)))
    return " ".join(words)


def _comment(text: str) -> str:
    return f"% {cell_text(text)}"
