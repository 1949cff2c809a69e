"""Rows' weights, and the running account of them that diagnostics read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.data.batch import LEAST_PROPENSITY, Batch
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import add, write


def propensity_weights(
    propensity: NDArray[np.float64], power: float, floor: float
) -> NDArray[np.float64]:
    return np.maximum(propensity, max(floor, LEAST_PROPENSITY)) ** -power


class Account(NamedTuple):
    """One arm's ``Σ w``, ``Σ w²`` and ``Σ 1/p²``; ``Σ g`` and ``Σ g²`` of the user's weights."""

    weights: float
    squares: float
    inverse_squares: float
    given: float
    given_squares: float
    largest: float

    @property
    def overcount(self) -> float:
        """How many times more a fit knows if it takes the user's weights for repeated rows."""
        return max(self.given_squares / self.given, 1.0) if self.given else 1.0

    @property
    def effective_rows(self) -> float:
        return self.weights**2 / self.squares if self.squares else 0.0


class Ledger(Component):
    _sums: NDArray[np.float64]
    _largest_weight: NDArray[np.float64]

    def __init__(self, n_arms: int, weight_power: float, min_propensity: float) -> None:
        super().__init__()
        self.weight_power, self.min_propensity = weight_power, min_propensity
        self._keep_per_arm("sums", np.zeros(5), n_arms)
        self._keep_per_arm("largest_weight", np.zeros(()), n_arms)

    def record(self, batch: Batch) -> NDArray[np.float64]:
        """Account for the rows, and return their weights."""
        arm, propensity, given = batch.arm, batch.propensity, batch.weight
        weight = given * propensity_weights(propensity, self.weight_power, self.min_propensity)
        terms = weight, weight**2, propensity_weights(propensity, 2.0, 0.0), given, given**2
        add(self._sums, np.array([np.bincount(arm, term, len(self._sums)) for term in terms]).T)
        largest = self._largest_weight.copy()
        np.maximum.at(largest, arm, weight)
        write(self._largest_weight, largest)
        return weight

    def forget(self, factor: float) -> None:
        write(self._sums, self._sums * (factor, factor**2, 1.0, factor, factor))

    def accounts(self) -> list[Account]:
        return [Account(*arm) for arm in np.c_[self._sums, self._largest_weight].tolist()]

    def extra_repr(self) -> str:
        return f"weight_power={self.weight_power:g}, min_propensity={self.min_propensity:g}"
