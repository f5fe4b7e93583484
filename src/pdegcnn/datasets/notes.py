"""What the user should know about how data was taken. Notes are stored and shared, so they hold no absolute path."""

from collections.abc import Iterable

WARNING = "Warning: "  # opens a note on a guess that may well be wrong


def some(items: Iterable[object], most: int = 3) -> str:
    """a, b, c and 4 more"""
    names = list(map(str, items))
    if len(names) > most + 1:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
