"""One writer for a folder."""

import errno
import os
import socket
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK = ".ksieb.lock"
"""An empty file. The system's lock on it ends with the process, so one left over means nothing."""
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
SECONDS_BETWEEN_RENEWALS = 5.0
SECONDS_UNTIL_STALE = 60.0


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold ``folder`` against other writers, or refuse at once if one of them has it."""
    hold = _system_lock if _has_locks(folder) else _lease
    with hold(folder):
        yield


def _has_locks(folder: Path) -> bool:
    """Some network and cluster file systems have none."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in NO_FLOCK
    return True


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout  # It loads asyncio, which --help can do without.

    # The folder's permissions decide who may write there, not those of whoever came first.
    lock = FileLock(folder / LOCK, timeout=0, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise _in_use(folder) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(folder: Path) -> Iterator[None]:
    """Each writer keeps a file of its own fresh, and gives way if it finds another's.

    It looks only after it has made its own, so of two that start together at most one goes on.
    """
    handle, name = tempfile.mkstemp(prefix=f"{LOCK}.{_this_machine()}.{os.getpid()}.", dir=folder)
    os.close(handle)
    own = Path(name)
    released = threading.Event()
    try:
        now = own.stat().st_mtime  # By the file server's clock, as the others' times are.
        for other in folder.glob(f"{LOCK}.*.*.*"):
            if other.name == own.name:
                continue
            if _is_held(other, now):
                raise _in_use(folder)
            other.unlink(missing_ok=True)
        threading.Thread(target=_renew, args=(own, released), daemon=True).start()
        yield
    finally:
        released.set()
        own.unlink(missing_ok=True)


def _renew(lease: Path, released: threading.Event) -> None:
    while not released.wait(SECONDS_BETWEEN_RENEWALS):
        with suppress(OSError):
            os.utime(lease)


def _is_held(lease: Path, now: float) -> bool:
    import psutil

    machine, process, _ = lease.name.rsplit(".", 3)[1:]
    try:
        is_fresh = now - lease.stat().st_mtime < SECONDS_UNTIL_STALE
        if machine != _this_machine() or not process.isdecimal():
            return is_fresh
        status = psutil.Process(int(process)).status()
    except (FileNotFoundError, psutil.NoSuchProcess):
        return False
    # After Ctrl-Z a writer renews nothing. Any other process with its number is a later one.
    return status == psutil.STATUS_STOPPED or (is_fresh and status != psutil.STATUS_ZOMBIE)


def _this_machine() -> str:
    """Containers may share a host's name, and still number their processes apart."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _in_use(folder: Path) -> ValueError:
    return ValueError(
        f"{folder} is in use by another ksieb command; wait for it to end, or choose another folder"
    )
