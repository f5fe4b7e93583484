"""Decides how many channels a network gets, and which."""

from collections import defaultdict
from typing import Any

import numpy as np

from pdegcnn.datasets.notes import count, list_in_words
from pdegcnn.errors import InputError

Channels = int | list[int]  # a number that images are converted to, or the indices of those to take


def parse_channels(value: Any) -> Channels:
    """Checks and returns the value of data.channels."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    listed = isinstance(value, list | tuple)
    if not items or not all(type(item) is int and item >= (0 if listed else 1) for item in items):
        raise InputError(f"data.channels must be a number, or a list of channels counted from 0, not {value!r}.")
    return items if listed else value


def width(channels: Channels) -> int:
    """Returns the number of channels that the network gets."""
    return channels if isinstance(channels, int) else len(channels)


def convertible(found: int, alpha: bool, wanted: Channels) -> bool:
    """Returns whether an image with `found` channels, and perhaps alpha, can give the wanted ones."""
    if isinstance(wanted, list):
        return max(wanted) < found + alpha
    return wanted in (found, found + alpha) or {found, wanted} == {1, 3}


def mismatch(found: int, wanted: Channels) -> str:
    """Returns the message, to follow a file's name, for an image that is not convertible."""
    if isinstance(wanted, list):
        return f"has {count(found, 'channel')}, but data.channels asks for number {max(wanted)}, counted from 0."
    example = ",".join(str(min(index, found - 1)) for index in range(wanted))
    return f"has {count(found, 'channel')}, but the network takes {wanted}. Choose with data.channels=[{example}]."


def select(pixels: np.ndarray, alpha: np.ndarray | None, wanted: Channels) -> np.ndarray:
    """Picks channels from [H, W, C]. Alpha joins the others only if it is asked for."""
    found = pixels.shape[2]
    if alpha is not None and (max(wanted) == found if isinstance(wanted, list) else wanted == found + 1):
        pixels = np.dstack((pixels, alpha))
    return pixels[..., wanted] if isinstance(wanted, list) else pixels


def convert(pixels: np.ndarray, wanted: int) -> np.ndarray:
    """Converts [H, W, C] from grey to colour or back."""
    if pixels.shape[2] == 3 and wanted == 1:
        grey = pixels @ np.array([[0.299], [0.587], [0.114]])
        return (grey if pixels.dtype.kind == "f" else grey.round()).astype(pixels.dtype)
    return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:2], wanted)))


def guess_channels(found: dict[str, int], notes: list[str]) -> int:
    """Returns the dataset's number of channels, from each image's number without alpha."""
    names = defaultdict(list)
    for name, number in found.items():
        names[number].append(name)
    if set(names) == {1, 3}:
        notes.append(f"Among colour images, {list_in_words(names[1])} in grey: read as colour (data.channels).")
    elif len(names) > 1:
        kinds = "; ".join(f"{number} in {list_in_words(files)}" for number, files in sorted(names.items()))
        raise InputError(f"The images differ in their channels: {kinds}. data.channels=[0] takes the first of each.")
    return max(names)


def channel_preference(in_channels: int, dimensions: int) -> int | None:
    """Returns the channels that model.in_channels asks for, or None if it has a shipped config's value."""
    return None if in_channels in ((3,) if dimensions == 2 else (1, 3)) else in_channels
