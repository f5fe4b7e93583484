"""The errors that a user can act on. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, key or value that cannot be used. The message names it and says why."""


class TargetError(InputError):
    """Targets of a sort that the task cannot take, though another task may."""


class RunError(RuntimeError):
    """Work that could not go on, such as a run whose loss is NaN or a backend that did not build."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or lists them all if none is near."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(name, choices, n=1, cutoff=0.6)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices) or '(none)'}."


def refuse_all(heading: str, problems: list[str], most: int = 50) -> None:
    """Raise one error that lists the problems, if there are any, so that they can be fixed in one go."""
    if problems:
        more = [f"… and {len(problems) - most} more"] if len(problems) > most else []
        raise InputError("\n  ".join([f"{heading}:", *problems[:most], *more]))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether Python, NumPy or torch, on any device, could not allocate."""
    phrases = ("out of memory", "can't allocate memory", "bad_alloc")
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and any(p in str(error) for p in phrases))


def summarize(error: BaseException) -> str:
    """Return one line that says what went wrong."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, InputError | RunError):
        return str(error)
    if is_out_of_memory(error):
        return "Out of memory. Lower data.batch_size, data.patch_size or data.cache_mb, or run fewer jobs at a time."
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__
