"""The exploration schedule."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ksieb_torch.data.inputs import check_number


@dataclass(frozen=True)
class EpsilonSchedule:
    """``ε_t = max(floor, min(cap, scale · t^-power))``. The defaults are the paper's.

    Args:
        scale: ε in the first round, but for the cap.
        power: How fast it falls.
        floor: The least that it falls to.
        cap: The most that it can be.

    Raises:
        ValueError: If one is negative, or ``floor`` or ``cap`` is above 1.

    >>> EpsilonSchedule(scale=1, power=0.5, floor=0)(10_000)
    0.01
    """

    scale: float = 0.15
    power: float = 0.4
    floor: float = 0.005
    cap: float = 0.35

    def __post_init__(self) -> None:
        for name, most in (("scale", 1e9), ("power", 10), ("floor", 1), ("cap", 1)):
            object.__setattr__(self, name, check_number(name, getattr(self, name), 0, most))

    def __call__(self, t: int) -> float:
        decayed = self.scale * float(t) ** -self.power
        capped = decayed if decayed < self.cap else self.cap  # Twice as fast as min and max.
        return capped if capped > self.floor else self.floor


Epsilon = float | Callable[[int], float]
PAPER_SCHEDULE = EpsilonSchedule()


def checked_epsilon(schedule: Callable[[int], float], t: int) -> float:
    return check_number("epsilon(t)", schedule(t), 0, 1)


class Clock:
    """A policy's rounds and its ε, for calls that take microseconds."""

    def __init__(self, schedule: Callable[[int], float], rounds: Callable[[], int]) -> None:
        is_own = type(schedule) is EpsilonSchedule
        self.rounds = rounds
        self.resting_epsilon: float | None = None
        """Once the schedule has come down to it for good."""
        self._schedule = schedule if is_own else partial(checked_epsilon, schedule)
        self._last_epsilon = schedule(sys.maxsize) if is_own else None

    def epsilon(self) -> float:
        """For the next round."""
        epsilon = self._schedule(self.rounds() + 1)
        if epsilon == self._last_epsilon:
            self.resting_epsilon = epsilon
        return epsilon


def as_schedule(epsilon: Epsilon) -> Callable[[int], float]:
    if callable(epsilon):
        return epsilon
    constant = check_number("epsilon", epsilon, 0, 1)
    return EpsilonSchedule(constant, 0.0, constant, constant)
