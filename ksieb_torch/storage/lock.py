"""One writer for a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LOCK = ".ksieb.lock"
"""An empty file. The system's lock on it ends with the process, so one left over means nothing."""


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold ``folder`` against other writers, or refuse at once if one of them has it."""
    from filelock import FileLock, Timeout  # It loads asyncio, which --help can do without.

    # The folder's permissions decide who may write there, not those of whoever came first.
    lock = FileLock(folder / LOCK, timeout=0, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"{folder} is in use by another ksieb command; wait for it to end, or choose another "
            "folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
