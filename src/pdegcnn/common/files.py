"""Writes files atomically, and reads versioned JSON."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pdegcnn.errors import InputError


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.strerror:  # the message should name `path`, and not the temporary file
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Return the JSON object in a file. One with a `format_version` above `newest_version` is refused."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_version(content.get("format_version") if isinstance(content, dict) else None, newest_version, path)
    return content


def check_version(version: object, newest: int, source: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{source} was not written by pdegcnn: it has no valid format_version.")
    if version > newest:
        raise InputError(f"{source} has format version {version}; this release reads up to {newest}. Upgrade pdegcnn.")
