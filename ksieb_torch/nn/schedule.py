"""When each arm is next refitted."""

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import add, write

GROWTH = 0.25
LEAST_SETTLED_ROWS = 400
SETTLED_GROWTH = 4.0


class RefreshSchedule(Component):
    """An arm is due at ``first`` rows, then as its rows grow by a quarter, and by ``gap`` or all.

    It is also due when it has ``capacity`` rows, the last moment at which all are held. From then
    on it is due when they double. An arm whose anchor has settled waits until they grow fivefold.
    Under forgetting, old rows count for less, and so an arm keeps coming due at a steady pace.
    """

    _mass: NDArray[np.float64]
    """The arm's rows, each discounted by its age."""
    _wait: NDArray[np.float64]
    """The rows still to come before the arm is due."""
    _fitted: NDArray[np.int64]

    def __init__(self, n_arms: int, first: int, gap: int, capacity: int) -> None:
        super().__init__()
        self.gap, self.capacity = gap, capacity
        self._keep_per_arm("mass", np.zeros(()), n_arms)
        self._keep_per_arm("wait", np.array(float(first)), n_arms)
        self._keep_per_arm("fitted", np.zeros((), np.int64), n_arms)

    def count(self, arm: NDArray[np.int64]) -> list[int]:
        """Count the rows, and return the arms that are now due."""
        counts = np.bincount(arm, minlength=len(self._mass))
        add(self._mass, counts)
        add(self._wait, -counts)
        return np.flatnonzero((self._wait <= 0) & (counts > 0)).tolist()

    def room(self, pulls: NDArray[np.int64]) -> NDArray[np.int64]:
        """How many rows each arm may take at once.

        A large batch is learned in passes that at most double an arm, so that the guard sees each
        head predict, and so that no row leaves the held rows before a refit has used it.
        """
        room = np.ceil(np.maximum(np.maximum(self._wait, self._mass), 1)).astype(np.int64)
        return np.where(pulls < self.capacity, np.minimum(room, self.capacity - pulls), room)

    def refreshed(self, arm: int, pulls: int, settled: bool) -> None:
        mass = self._mass.item(arm)
        growth = 1.0 if mass >= self.capacity else GROWTH
        if settled and mass >= LEAST_SETTLED_ROWS:
            growth = SETTLED_GROWTH
        wait = max(growth * mass, min(self.gap, mass), 2.0)
        write(self._wait, min(wait, self.capacity - pulls) if pulls < self.capacity else wait, arm)
        write(self._fitted, 1, arm)

    def forget(self, factor: float) -> None:
        write(self._mass, factor * self._mass)
        write(self._wait, self._wait * np.where(self._fitted, factor, 1.0))

    def masses(self) -> NDArray[np.float64]:
        return self._mass.copy()
