"""Codes: each mask value as one integer. A number or grey level is its own code, and colours lie above those."""

import re

import numpy as np
from PIL import ImageColor

from pdegcnn.errors import InputError

COLOUR = 1 << 40
NO_DATA = -(1 << 40)  # NaN in a mask of floats
_NAMES = {(255, 0, 0): "red", (0, 255, 0): "green", (0, 0, 255): "blue", (255, 255, 0): "yellow"}
_NAMES |= {(255, 0, 255): "magenta", (0, 255, 255): "cyan"}


def pack(colours: np.ndarray) -> np.ndarray:
    """Turns colours [..., 3] into codes [...]. A grey gets the code that it has in a grey file."""
    red, green, blue = (colours[..., channel] for channel in range(3))
    codes, coloured = np.array(red, np.int64), (red != green) | (green != blue)
    codes[coloured] = COLOUR + colours[coloured].astype(np.int64) @ np.array([1 << 16, 1 << 8, 1])
    return codes


def unpack(codes: np.ndarray | list[int] | int) -> np.ndarray:
    """Turns codes [...] into colours [..., 3]."""
    column = np.asarray(codes, np.int64)[..., None]
    return np.where(column >= COLOUR, column >> np.array([16, 8, 0]) & 255, column)


def colour_distance(first: int, second: int) -> int:
    """Returns the largest difference between two codes in any channel."""
    return int(np.abs(unpack(first) - unpack(second)).max())


def format_value(code: int) -> str:
    """Formats a code as it is typed in a key, such as 2, red or 128/0/0. Slashes need no quoting in a shell."""
    if code < COLOUR:
        return "nan" if code == NO_DATA else str(code)
    red, green, blue = unpack(code).tolist()
    return _NAMES.get((red, green, blue), f"{red}/{green}/{blue}")


def parse(value: object, key: str) -> int:
    """Returns the code of a value that was typed in `key`."""
    text = str(value).strip().lower()
    if re.fullmatch(r"-?\d{1,12}(\.0*)?", text):
        return int(text.split(".")[0])
    if text == "nan":
        return NO_DATA
    if re.fullmatch(r"\d{1,3}/\d{1,3}/\d{1,3}", text):
        colour = np.array(text.split("/"), int)
        if colour.max() < 256:
            return int(pack(colour))
    try:
        # CSS's green is half as bright as the one that people paint masks in.
        return int(pack(np.array(ImageColor.getrgb("lime" if text == "green" else text)[:3])))
    except ValueError:
        raise InputError(f"{key} holds {value!r}, which is not a number or a colour, such as red or 128/0/0.") from None
