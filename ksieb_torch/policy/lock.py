"""The policy's lock."""

import os
import threading
import weakref
from typing import Any

_live: set[weakref.ref[Any]] = set()
_forking = threading.local()


def fork_safe_lock() -> Any:
    """A re-entrant lock that a fork waits for, so that no child gets half an update."""
    lock = threading.RLock()
    _live.add(weakref.ref(lock, _live.discard))
    return lock


def _acquire_all() -> None:
    _forking.held = []
    # In one order, in case two threads fork at once.
    for lock in sorted(filter(None, (reference() for reference in _live.copy())), key=id):
        lock.acquire()
        _forking.held.append(lock)


def _release_all() -> None:
    while _forking.held:
        _forking.held.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all
    )
