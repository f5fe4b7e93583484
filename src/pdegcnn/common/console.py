"""Messages for the person at the terminal."""

import sys


def notice(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
