"""Ending a run: after the update under way, or without waiting for the environment."""

from collections.abc import Callable
from typing import Any


class GivenUp(BaseException):
    """Cuts a wait short. A ``Trainer`` would turn a ``KeyboardInterrupt`` into an exit."""


class Stop:
    """What has been asked of a run, perhaps by a signal handler, and where the run then is."""

    def __init__(self) -> None:
        self.requested = False
        self.unfinished = False
        """Whether a step is under way, or was cut short."""
        self._insisted = False
        self._waiting = False

    def insist(self) -> None:
        """Give up the present call of the environment, or else the next. Nothing else is cut."""
        self.requested = self._insisted = True
        if self._waiting:
            raise GivenUp

    def wait_for(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of the environment."""
        try:
            self._waiting = True
            if self._insisted:
                raise GivenUp
            return method(*arguments)
        finally:
            self._waiting = False

    def clear(self) -> None:
        self.requested = self._insisted = False
