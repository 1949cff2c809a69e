"""When each part of the stack is next refitted."""

import math

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.nn.component import Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write

GROWTH = 0.25
STEADY_DEGREES = 15.0
SETTLED_DEGREES = 3.0
LEAST_SETTLED_ROWS = 400
LATER_GROWTH = 0.5
SETTLED_GROWTH = 4.0
WIDE_GROWTH = 3.0
"""The most by which the cost of wide rows puts off the refit of an arm that evicts rows."""
FEATURES_PER_ROW = 32
"""A refit costs d² a row, so past 64 features it waits for d²/32 new rows an arm, not 2d."""


class RefitSchedule(Component):
    """A curve is due at ``2d`` rows, and then as its arm's rows grow by a quarter, or later a half.

    It is also due when it has ``capacity`` rows, the last moment at which all are held. From then
    on it is due when they double. So is one whose direction is steady, and one whose direction has
    settled waits until they grow fivefold.
    Under forgetting, old rows count for less, and so an arm keeps coming due at a steady pace.
    """

    _wait: NDArray[np.float64]
    """The rows still to come before the arm's curve is due."""
    _fitted: NDArray[np.int64]
    _next_refit: NDArray[np.int64]
    _next_trial: NDArray[np.int64]

    def __init__(self, n_features: int, n_arms: int, capacity: int) -> None:
        super().__init__()
        first = max(2 * n_features, n_features**2 // FEATURES_PER_ROW, 6)
        self._least_gap = max(first, n_features**2 // 4)
        self._capacity = capacity
        self._keep_per_arm("wait", np.array(float(min(first, capacity))), n_arms)
        self._keep_per_arm("fitted", np.zeros((), np.int64), n_arms)
        self._keep("next_refit", np.zeros((), np.int64))
        self._keep("next_trial", np.zeros((), np.int64))

    @property
    def refit_round(self) -> int:
        """At which all arms' regressions are next refitted together."""
        return self._next_refit.item()

    @property
    def trial_round(self) -> int:
        """From which a sleeping surface may be tried again."""
        return self._next_trial.item()

    def refit_after(self, rounds: int, gap: float) -> None:
        write(self._next_refit, rounds + math.ceil(gap))

    def try_surface_after(self, rounds: int, gap: float) -> None:
        write(self._next_trial, rounds + math.ceil(gap))

    def count(self, arm: NDArray[np.int64]) -> None:
        add(self._wait, -np.bincount(arm, minlength=len(self._wait)))

    def due(self, arm: NDArray[np.int64]) -> list[int]:
        """Those of these arms whose curves are."""
        return sorted(set(arm[self._wait[arm] <= 0].tolist()))

    def rows_until_due(self, pulls: NDArray[np.int64]) -> NDArray[np.int64]:
        return self._within_capacity(self._wait, pulls)

    def rows_at_once(
        self, pulls: NDArray[np.int64], mass: NDArray[np.float64]
    ) -> NDArray[np.int64]:
        """A large batch is learned in passes that at most double an arm.

        So stacking sees each curve predict, and no row is evicted before a refit has used it.
        """
        return self._within_capacity(np.maximum(np.maximum(self._wait, mass), 1), pulls)

    def curve_was_refitted(self, arm: int, pulls: int, mass: float, moved: float) -> None:
        """Its direction ``moved`` by so many degrees: infinitely many, if that says nothing."""
        growth = GROWTH
        put_off = mass
        if mass >= self._capacity:
            growth = 1.0
            put_off = WIDE_GROWTH * mass
        elif moved < STEADY_DEGREES:
            growth = 1.0
        elif mass >= LEAST_SETTLED_ROWS:
            growth = LATER_GROWTH
        is_settled = moved < SETTLED_DEGREES and mass >= LEAST_SETTLED_ROWS
        if is_settled:
            growth = SETTLED_GROWTH
        wait = max(growth * mass, min(self._least_gap, put_off), 2.0)
        if pulls < self._capacity:
            room = self._capacity - pulls
            # The refit at capacity would follow soon, and a settled curve can wait for that.
            wait = room if is_settled and room < 2 * wait else min(wait, room)
        write(self._wait, wait, arm)
        write(self._fitted, 1, arm)

    def forget(self, factor: float) -> None:
        write(self._wait, self._wait * np.where(self._fitted, factor, 1.0))

    def _invariants(self) -> Invariants:
        yield "each wait is a number of rows", np.abs(self._wait) <= 2**52

    def _within_capacity(
        self, rows: NDArray[np.float64], pulls: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        whole = np.ceil(rows).astype(np.int64)
        return np.where(pulls < self._capacity, np.minimum(whole, self._capacity - pulls), whole)
