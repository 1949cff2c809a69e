"""Rows' weights, and the running account of them that diagnostics read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import add, write

LEAST_PROPENSITY = 1e-50
"""Keeps the square of a weight finite."""


def propensity_weights(
    propensity: NDArray[np.float64], power: float, floor: float
) -> NDArray[np.float64]:
    return np.maximum(propensity, max(floor, LEAST_PROPENSITY)) ** -power


class Account(NamedTuple):
    """One arm's ``Σ w``, ``Σ w²`` and ``Σ 1/p²``, and its largest weight."""

    weights: float
    squares: float
    inverse_squares: float
    largest: float

    @property
    def effective_rows(self) -> float:
        return self.weights**2 / self.squares if self.squares else 0.0


class Ledger(Component):
    _sums: NDArray[np.float64]
    _largest_weight: NDArray[np.float64]

    def __init__(self, n_arms: int, weight_power: float, min_propensity: float) -> None:
        super().__init__()
        self.weight_power, self.min_propensity = weight_power, min_propensity
        self._keep_per_arm("sums", np.zeros(3), n_arms)
        self._keep_per_arm("largest_weight", np.zeros(()), n_arms)

    def record(
        self, arm: NDArray[np.int64], propensity: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Account for the rows, and return their weights."""
        weight = propensity_weights(propensity, self.weight_power, self.min_propensity)
        terms = weight, weight**2, propensity_weights(propensity, 2.0, 0.0)
        add(self._sums, np.array([np.bincount(arm, term, len(self._sums)) for term in terms]).T)
        largest = self._largest_weight.copy()
        np.maximum.at(largest, arm, weight)
        write(self._largest_weight, largest)
        return weight

    def forget(self, factor: float) -> None:
        write(self._sums, self._sums * (factor, factor**2, 1.0))

    def accounts(self) -> list[Account]:
        return [Account(*arm) for arm in np.c_[self._sums, self._largest_weight].tolist()]

    def extra_repr(self) -> str:
        return f"weight_power={self.weight_power:g}, min_propensity={self.min_propensity:g}"
