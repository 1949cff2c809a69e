"""A run's course in a fixed number of points, however long it was."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

POINTS = 200


def stretch_ends(rounds: int, most: int = POINTS) -> list[int]:
    """The last round of each of a few stretches of near-equal length."""
    count = min(rounds, most)
    return [rounds * (i + 1) // count for i in range(count)]


@dataclass(frozen=True)
class History:
    """Running totals, taken after each of the ``rounds``."""

    rounds: list[int]
    rewards: dict[str, list[float]]
    """What was ``earned``, and what the ``best_arm``, the ``oracle`` or the ``learner`` would."""
    pulls: list[list[int]]
    """A list for each arm."""

    @classmethod
    def of(cls, arm: NDArray[np.int64], n_arms: int, **rewards: NDArray[np.float64]) -> Self:
        """From the arm and the rewards of every round."""
        ends = np.array(stretch_ends(len(arm)))
        counts = [np.bincount(stretch, minlength=n_arms) for stretch in np.split(arm, ends[:-1])]
        totals = {name: np.cumsum(values)[ends - 1].tolist() for name, values in rewards.items()}
        return cls(ends.tolist(), totals, np.cumsum(counts, 0).T.tolist())
