"""Rows' weights, and the running account of them that diagnostics read."""

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.nn.state import Stateful

LEAST_PROPENSITY = 1e-50
"""Keeps the square of a weight finite."""


def propensity_weights(
    propensity: NDArray[np.float64], power: float, floor: float
) -> NDArray[np.float64]:
    return np.maximum(propensity, max(floor, LEAST_PROPENSITY)) ** -power


class Ledger(Stateful):
    """For each arm: ``Σ w``, ``Σ w²`` and ``Σ 1/p²``, and the largest weight."""

    sums: NDArray[np.float64]
    largest_weight: NDArray[np.float64]

    def __init__(self, n_arms: int, weight_power: float, min_propensity: float) -> None:
        super().__init__()
        self.weight_power, self.min_propensity = weight_power, min_propensity
        self.keep_per_arm("sums", np.zeros(3), n_arms)
        self.keep_per_arm("largest_weight", np.zeros(()), n_arms)

    def record(
        self, arm: NDArray[np.int64], propensity: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Account for the rows, and return their weights."""
        weight = propensity_weights(propensity, self.weight_power, self.min_propensity)
        if len(arm) == 1:
            a, w, p = arm.item(), weight.item(), max(propensity.item(), LEAST_PROPENSITY)
            weights, squares, inverses = self.sums[a].tolist()
            self.sums[a] = weights + w, squares + w * w, inverses + p**-2
            self.largest_weight[a] = max(self.largest_weight.item(a), w)
        else:
            terms = (weight, weight**2, propensity_weights(propensity, 2.0, 0.0))
            for column, values in enumerate(terms):
                self.sums[:, column] += np.bincount(arm, values, len(self.sums))
            np.maximum.at(self.largest_weight, arm, weight)
        return weight

    def forget(self, factor: float) -> None:
        self.sums[:, :2] *= (factor, factor**2)

    def extra_repr(self) -> str:
        return f"weight_power={self.weight_power:g}, min_propensity={self.min_propensity:g}"
