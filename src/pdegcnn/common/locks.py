"""Locks a folder against other processes, on any file system."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from pdegcnn.common.console import notice
from pdegcnn.errors import InputError

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)
_LEASE_SECONDS = 20


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Lock a folder within this block. The lock also ends if this process is killed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out={folder} is a file, not a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = _acquire(folder)
    except Timeout:
        raise InputError(f"{folder} is in use by another process. Wait for that, or choose another out=.") from None
    try:
        yield
    finally:
        lock.release()


def _acquire(folder: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=2)
        return lock
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    # Some network file systems have no locks. A lease is renewed by its holder, so a dead node's runs out.
    lock = SoftFileLease(folder / ".lease", lease_duration=_LEASE_SECONDS, heartbeat_interval=_LEASE_SECONDS / 10)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        notice(f"Waiting {_LEASE_SECONDS} s to see whether the process that held {folder} is still alive.")
        lock.acquire(timeout=_LEASE_SECONDS + 3)
    return lock
