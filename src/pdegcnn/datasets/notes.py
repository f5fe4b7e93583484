"""Helpers for the notes on how a dataset was read. Notes are stored and shared, so they hold no absolute path."""

from collections.abc import Iterable

WARNING = "Warning: "  # starts a note on a guess that may well be wrong


def list_in_words(items: Iterable[object], most: int = 3) -> str:
    """Lists the items in words, as in "a, b and c" or "a, b, c and 4 more"."""
    names = list(map(str, items))
    if len(names) > most + 1:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def count(number: int, noun: str) -> str:
    """Returns "1 image" or "1,200 images"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
