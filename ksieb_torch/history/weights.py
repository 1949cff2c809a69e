"""Rows' weights, and the sums of them that diagnostics read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.data.batch import Batch, propensity_weights
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write


class ArmWeights(NamedTuple):
    """One arm's ``Σ w``, ``Σ w²`` and ``Σ 1/p²``; ``Σ s`` and ``Σ s²`` of the sample weights."""

    weights: float
    squares: float
    inverse_squares: float
    sample_weights: float
    sample_squares: float
    largest: float

    @property
    def overcount(self) -> float:
        """How many times more a fit knows if it takes sample weights for repeated rows."""
        return max(self.sample_squares / self.sample_weights, 1.0) if self.sample_weights else 1.0

    @property
    def effective_rows(self) -> float:
        return self.weights**2 / self.squares if self.squares else 0.0


class WeightStatistics(Component):
    _sums: NDArray[np.float64]
    _largest_weight: NDArray[np.float64]

    def __init__(self, n_arms: int, weight_power: float, min_propensity: float) -> None:
        super().__init__()
        self.weight_power = weight_power
        self.min_propensity = min_propensity
        self._keep_per_arm("sums", np.zeros(5), n_arms, decay=(1, 2, 0, 1, 1))
        self._keep_per_arm("largest_weight", np.zeros(()), n_arms)

    def record(self, batch: Batch) -> NDArray[np.float64]:
        """Add the rows, and return their weights."""
        sample = batch.sample_weight
        weight = sample * propensity_weights(
            batch.propensity, self.weight_power, self.min_propensity
        )
        terms = weight, weight**2, propensity_weights(batch.propensity, 2.0, 0.0), sample, sample**2
        sums = [np.bincount(batch.arm, term, len(self._sums)) for term in terms]
        add(self._sums, np.array(sums).T)
        largest = self._largest_weight.copy()
        np.maximum.at(largest, batch.arm, weight)
        write(self._largest_weight, largest)
        return weight

    def by_arm(self) -> list[ArmWeights]:
        return [ArmWeights(*arm) for arm in np.c_[self._sums, self._largest_weight].tolist()]

    def _invariants(self) -> Invariants:
        yield "the weights are at least 0", np.c_[self._sums, self._largest_weight] >= 0

    def extra_repr(self) -> str:
        return f"weight_power={self.weight_power:g}, min_propensity={self.min_propensity:g}"
