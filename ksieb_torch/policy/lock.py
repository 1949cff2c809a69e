"""The policy's lock."""

import itertools
import os
import threading
import weakref
from typing import Any

_live: dict[weakref.ref[Any], int] = {}
_made = itertools.count()
_forking = threading.local()


def fork_safe_lock() -> Any:
    """A re-entrant lock that a fork waits for, so that no child gets half an update.

    A thread that holds two must have taken the newer first, as a joiner does before its policy's.
    """
    lock = threading.RLock()
    _live[weakref.ref(lock, _live.pop)] = next(_made)
    return lock


def _acquire_all() -> None:
    _forking.held = []
    # In one order, in case two threads fork at once.
    live = _live.copy()
    newest_first = sorted(live, key=live.__getitem__, reverse=True)
    for lock in filter(None, (reference() for reference in newest_first)):
        lock.acquire()
        _forking.held.append(lock)


def _release_all() -> None:
    while _forking.held:
        _forking.held.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all
    )
