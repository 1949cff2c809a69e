"""Writing a file so that a reader, or a crash, finds either the old one or the new one."""

import errno
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FilePath = str | os.PathLike[str]

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PAUSES = tuple(0.005 * 2**attempt for attempt in range(9))
"""Seconds between the attempts to rename a file: about 2.5 in all."""


@contextmanager
def replacing(path: FilePath, removed: os.stat_result | None = None) -> Iterator[Path]:
    """An empty file to write, which takes the place of ``path`` once it is whole and on disk.

    A file that is replaced keeps its permissions, and a link keeps pointing to it.
    ``removed`` is the status of an earlier file that is gone by now, whose permissions are kept.
    """
    check_replaceable(path)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    old = target.stat() if target.exists() else removed
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        # The old file may be private, so its successor is too until it is whole.
        partial.touch(0o600 if old else 0o666, exist_ok=False)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if old:
            _inherit(partial, old)
        rename(partial, target)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def check_replaceable(path: FilePath) -> None:
    """A rename would put a plain file in the place of a pipe, a socket or a device."""
    if os.path.isdir(path):
        raise IsADirectoryError(f"cannot save {path}: it is a folder")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"cannot save {path}: it is a pipe, a socket or a device, not a plain file")


def rename(source: Path, target: Path) -> None:
    """Windows, and its shared folders, refuse while a reader has either file open."""
    for pause in PAUSES:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)


def _inherit(path: Path, old: os.stat_result) -> None:
    # Any user may keep a group of their own; only root may keep another's ownership.
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(AttributeError, OSError):
            os.chown(path, *owner)
    path.chmod(stat.S_IMODE(old.st_mode))
