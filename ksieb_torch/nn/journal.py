"""Changing state so that it can be changed back.

Components make every change through :func:`write`, :func:`add` or :func:`replace`. Inside
:func:`all_or_nothing` these first note what was there, so an update costs a copy of what it
touches, not of the whole state.
"""

import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

State = Tensor | NDArray[Any]
Result = TypeVar("Result")
_Noted = tuple[Any, State]
"""A place in some state, and a copy of what was there."""


def _copy(state: State) -> State:
    return state.clone() if isinstance(state, Tensor) else state.copy()


class _Journal:
    def __init__(self, outer: "_Journal | None" = None) -> None:
        self._outer = outer
        self._undos: list[Callable[[], None]] = []
        self._room: dict[int, int] = {}

    def note_part(self, state: Any, at: Any) -> _Noted | None:
        """One copy serves this journal and those around it. Returns it, if any was needed."""
        noted = self._outer.note_part(state, at) if self._outer else None
        room = self._room.get(id(state), state.nbytes)
        if room < 0:
            return None
        if noted is None:
            part = state if at is ... else state[at]
            # Once the parts outweigh the whole, one copy of it serves for every later change.
            noted = (..., _copy(state)) if part.nbytes >= room else (at, _copy(part))
        at, copy = noted
        self._undos.append(partial(state.__setitem__, at, copy))
        self._room[id(state)] = -1 if at is ... else max(room - copy.nbytes, 0)
        return noted

    def note_attribute(self, owner: object, name: str) -> None:
        if self._outer:
            self._outer.note_attribute(owner, name)
        self._undos.append(partial(place, owner, name, vars(owner)[name]))

    def note_undo(self, undo: Callable[[], None]) -> None:
        self._undos.append(undo)

    def undo(self) -> None:
        while self._undos:
            try:
                self._undos[-1]()
                self._undos.pop()
            except KeyboardInterrupt:
                if self._outer:
                    raise
                continue  # An exception is on its way out already, and an undo can be repeated.


class _Current(threading.local):
    journal: _Journal | None = None


_current = _Current()


class Placement:
    """Where the components of one policy keep their state."""

    def __init__(self, device: Callable[[], torch.device | None]) -> None:
        self.moves = 0
        """How often any of it has moved, so that no view of it outlives its memory."""
        self.views: Any = None
        self.single_rows: Any = None
        """These two are a back end's, and a move drops them."""
        self._device = weakref.WeakMethod(device)  # A cycle would keep a dropped policy's memory.

    def note_move(self) -> None:
        self.moves += 1
        self.views = self.single_rows = None

    def device(self) -> torch.device | None:
        device = self._device()
        return device() if device else None


def place(owner: object, name: str, value: object) -> None:
    """``owner.name = value``, with nothing noted."""
    if placement := vars(owner).get("_placement"):
        placement.note_move()
    vars(owner)[name] = value


def note(state: State, at: Any = ...) -> None:
    """Say that a kernel is about to write to ``state[at]``."""
    if journal := _current.journal:
        journal.note_part(state, at)


def note_whole(arrays: list[NDArray[Any]]) -> None:
    """The same for many small arrays at once."""
    copies = [array.copy() for array in arrays]

    def undo() -> None:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy

    on_undo(undo)


def on_undo(undo: Callable[[], None]) -> None:
    """For what is derived from state, and would be wrong if the state were put back."""
    if journal := _current.journal:
        journal.note_undo(undo)


def all_or_nothing(change: Callable[[], None]) -> None:
    """Call ``change``. If anything cuts it short, Ctrl-C included, put back what it has changed."""
    # Not a context manager: Ctrl-C could land inside its __enter__ or __exit__.
    if _current.journal:
        change()
        return
    journal = _Journal()
    try:
        _current.journal = journal
        change()
        _current.journal = None
    except BaseException:
        _current.journal = None
        journal.undo()
        raise


def tentatively(change: Callable[[], Result], *failures: type[Exception]) -> Result | None:
    """Call ``change``. If it raises one of these, put back its own part alone, and return none."""
    outer = _current.journal
    journal = _Journal(outer)
    try:
        _current.journal = journal
        return change()
    except failures:
        journal.undo()
        return None
    finally:
        _current.journal = outer


def write(state: State, value: Any, at: Any = ...) -> None:
    """``state[at] = value``."""
    note(state, at)
    state[at] = value


def add(state: Any, value: Any, at: Any = ...) -> None:
    """``state[at] += value``, where ``at`` names no place twice."""
    note(state, at)
    if isinstance(state, Tensor) and (at is ... or isinstance(at, int)):
        state[at].add_(value)
    else:
        state[at] += value


def replace(owner: object, name: str, value: object) -> None:
    """``owner.name = value``, for state that changes its size or its place."""
    if journal := _current.journal:
        journal.note_attribute(owner, name)
    place(owner, name, value)
