"""Matplotlib figures as files."""

import io
import warnings
from pathlib import Path

from matplotlib.figure import Figure

from pdegcnn.common.files import write_bytes


def png_bytes(figure: Figure, dpi: int = 130) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> Path:
    write_bytes(path, png_bytes(figure, dpi))
    return path
