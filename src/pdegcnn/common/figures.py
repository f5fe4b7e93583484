"""Matplotlib figures as files, and the style of those that are meant for a paper."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdegcnn.common.files import write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_WIDTH = 3.4  # inches: one column of a two-column paper
LABEL_SIZE, TICK_SIZE = 8, 7  # points
PAPER_DPI = 220
# Okabe and Ito's palette for colour-blind readers, without its yellow, which is hard to see on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX<>ph*"
_UNBROKEN_EQUALS = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
_SOFTWARE = "a figure by pdegcnn"


def png_bytes(figure: "Figure", dpi: int = 130) -> bytes:
    return _render(figure, format="png", dpi=dpi, metadata={"Software": _SOFTWARE})


def pdf_bytes(figure: "Figure") -> bytes:
    """Render a figure as a PDF with TrueType fonts, since publishers refuse Matplotlib's default Type 3."""
    import matplotlib

    with matplotlib.rc_context({"pdf.fonttype": 42}):
        return _render(figure, format="pdf", dpi=PAPER_DPI, metadata={"Creator": _SOFTWARE, "CreationDate": None})


def _render(figure: "Figure", **options: Any) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, **options)
        return buffer.getvalue()


def png_and_pdf(figure: "Figure", dpi: int = PAPER_DPI) -> tuple[bytes, bytes]:
    """Render a figure in both formats. Its layout, which takes half of the time, is computed once."""
    png = png_bytes(figure, dpi)
    figure.set_layout_engine(None)
    return png, pdf_bytes(figure)


def save_figure(figure: "Figure", path: Path, dpi: int = 130, pdf: bool = False) -> Path:
    """Write a figure as a PNG, and with `pdf` also as a PDF beside it."""
    if pdf:
        png, document = png_and_pdf(figure, dpi)
        write_bytes(path.with_suffix(".pdf"), document)
    else:
        png = png_bytes(figure, dpi)
    write_bytes(path, png)
    return path


def is_figure(path: Path) -> bool:
    """Return whether pdegcnn drew this PNG, going by the metadata that follows its header."""
    try:
        with path.open("rb") as file:
            return f"Software\0{_SOFTWARE}".encode() in file.read(128)
    except OSError:
        return False


def column_figure(height: float = 2.3, rows: int = 1, columns: int = 1, **shared: Any) -> "tuple[Figure, list[Axes]]":
    """Return a figure of one column's width, and its panels. `height` is in inches, and `shared` goes to `subplots`."""
    from matplotlib.figure import Figure

    figure = Figure((COLUMN_WIDTH, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in panels:
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(which="both", labelsize=TICK_SIZE)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(LABEL_SIZE)
            axis.get_offset_text().set_fontsize(TICK_SIZE)
    return figure, panels


def series_style(index: int) -> dict[str, Any]:
    """Return the style of a plot's n-th series. Each also has its own marker, so that it can be told apart in grey."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": ("-", "--", ":")[index // len(COLOURS) % 3],
        "markersize": 4,
        "linewidth": 1.1,
    }


def plain_text(text: str, width: int = 52) -> str:
    """Wrap text for a figure. Matplotlib would read $...$ as a formula, and hide a label that starts with _."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    unbroken = printable.replace(" = ", _UNBROKEN_EQUALS)
    wrapped = textwrap.fill(unbroken, width).replace(_UNBROKEN_EQUALS, " = ").replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def add_legend(figure: "Figure", panel: "Axes") -> None:
    """Put a panel's legend below the figure, in as many columns as fit, and make the figure taller by as much."""
    handles, names = panel.get_legend_handles_labels()
    entries = dict(zip(names, handles, strict=True))  # each label once
    handles, labels = list(entries.values()), list(entries)
    if not labels:
        return
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.4 + 0.056 * longest))))
    lines = -(-len(labels) // columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.145 * lines + 0.1)
    spacing = {"columnspacing": 1.2, "handlelength": 1.8, "handletextpad": 0.5, "borderpad": 0}
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=7, **spacing)
