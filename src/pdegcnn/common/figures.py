"""Matplotlib figures as files."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from pdegcnn.common.files import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = "a figure by pdegcnn"


def png_bytes(figure: "Figure", dpi: int = 130) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": _MARK})
        return buffer.getvalue()


def save_figure(figure: "Figure", path: Path, dpi: int = 130) -> Path:
    write_bytes(path, png_bytes(figure, dpi))
    return path


def is_figure(path: Path) -> bool:
    """Whether we drew this PNG. The mark follows its header."""
    try:
        with path.open("rb") as file:
            return f"Software\0{_MARK}".encode() in file.read(128)
    except OSError:
        return False
