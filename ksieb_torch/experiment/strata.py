"""Comparing arms within strata, such as days or stores, by fixed effects.

An arm's value is ``Σ wᵢ·rewardᵢ``. The weights are moved as little as can be until each stratum
has its share of the rows, and the other arms' weights sum to 0. Whatever a stratum adds to its
rewards then cancels from every lift, however small the stratum is.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from ksieb_torch.experiment.evenness import BY_CHANCE, evenness, surplus_of_arms
from ksieb_torch.experiment.rows import Array, Codes, Grouping, Role, Rows

CHEAP = 0.04
"""So many strata for each row of the smallest arm widen an interval by about a hundredth."""
LEAST_MIXED = 1 / 3
PRIOR_ROWS = 5
"""A stratum's own share of an arm is believed once it has about this many of its rows."""
SURELY_SEEN = 10
LARGE = 100
"""A smaller stratum may lack an arm that had a fair chance in it."""
MOST_LEVERAGE = 0.75
MOST_FRACTIONS = 100
_EXACT = {"atol": 1e-11, "btol": 1e-11, "maxiter": 2000}


class Strata:
    def __init__(self, groupings: list[Grouping], arm: Codes) -> None:
        self.groupings, self._arm = groupings, arm
        if not groupings:
            return
        factors = [*(each.codes for each in groupings), arm]
        cell = arm
        for codes in factors[:-1]:
            _, first, cell, counts = np.unique_all(cell * (int(codes.max()) + 1) + codes)
        sizes = [np.bincount(codes) for codes in factors]
        starts = np.cumsum([0, *map(len, sizes)])
        self._cell, self._cell_root = cell, np.sqrt(counts)
        self._sizes, self._first_arm = np.concatenate(sizes), starts[-2]
        # Rows that are alike in every factor form a cell, and each factor's level is a column.
        self._levels = np.column_stack([codes[first] for codes in factors]) + starts[:-1]
        entries = self._cell_root[:, None] / np.sqrt(self._sizes[self._levels])
        ends = len(factors) * np.arange(len(counts) + 1)
        self._design = csr_array((entries.ravel(), self._levels.ravel(), ends))

    def effects(self, values: Array) -> tuple[Array, Array]:
        """The least-squares fit of ``values``: each row's part from its strata, and each arm's."""
        if not self.groupings:
            return np.zeros(len(values)), np.zeros(self._arm.max() + 1)
        sums = np.bincount(self._cell, values) / self._cell_root
        fit = lsmr(self._design, sums, **_EXACT)[0] / np.sqrt(self._sizes)
        return fit[self._levels[:, :-1]].sum(1)[self._cell], fit[self._first_arm :]

    def balanced(self, weights: Array, arm: int) -> Array:
        """The nearest weights to these, of the arm's rows, in which the strata cancel."""
        if not self.groupings:
            return weights
        wanted = self._sizes / len(weights)
        wanted[self._first_arm :] = 0
        wanted[self._first_arm + arm] = 1
        held = self._design.T @ (np.bincount(self._cell, weights) / self._cell_root)
        change = lsmr(self._design.T, wanted / np.sqrt(self._sizes) - held, **_EXACT)[0]
        return weights + (change / self._cell_root)[self._cell]

    def raked(self, chance: Array) -> Array:
        """Propensities drawn towards each arm's share of each stratum."""
        counts = np.bincount(self._arm)
        prior = (PRIOR_ROWS * len(chance) / counts)[self._arm]
        for codes in (each.codes for each in self.groupings):
            cell = np.unique_inverse(self._arm * (int(codes.max()) + 1) + codes).inverse_indices
            stood_for = np.bincount(cell, 1 / chance)[cell]
            chance = chance * (stood_for + prior) / (np.bincount(codes)[codes] + prior)
        return np.minimum(chance, 1.0)

    def leverage(self) -> Array | float:
        """The part of its own error that a row hides, by pulling its strata towards itself."""
        within_units = (each.codes for each in self.groupings if each.role is not Role.UNIT)
        return np.minimum(sum(1 / np.bincount(c)[c] for c in within_units), MOST_LEVERAGE)

    def absences(self) -> Iterator[tuple[Grouping, Array]]:
        """For each arm, the share of the rows whose stratum lacks it, and not by chance."""
        shares = np.bincount(self._arm) / len(self._arm)
        for grouping in self.groupings:
            sizes, seen = np.bincount(grouping.codes), _seen(grouping.codes, self._arm)
            absent = np.empty(len(shares))
            for arm, share in enumerate(shares):
                lacking = (sizes * share >= SURELY_SEEN) & (sizes >= LARGE)
                lacking[seen.indices[seen.indptr[arm] : seen.indptr[arm + 1]]] = False
                absent[arm] = sizes[lacking].sum() / len(self._arm)
            yield grouping, absent

    def apart(self) -> np.ndarray:
        """The arms that no chain of shared strata links to the largest arm."""
        counts = np.bincount(self._arm)
        apart = np.zeros(len(counts), bool)
        for seen in (_seen(each.codes, self._arm) for each in self.groupings):
            linked = connected_components(seen @ seen.T)[1]
            apart |= linked != linked[counts.argmax()]
        return apart


def strata_of(rows: Rows, candidates: list[Grouping], surplus: list[Array]) -> list[Grouping]:
    """The candidates that cost next to nothing, and those across which the arms' shares differ.

    ``surplus`` holds, for some arms, whether each row got it less its chance by the features.
    """
    taken: list[Grouping] = []
    smallest, plain = min(map(len, rows.by_arm)), surplus_of_arms(rows.arm)

    def is_uneven(residuals: list[Array], grouping: Grouping) -> bool:
        by_unit = rows.units.are_groups and grouping.role is not Role.UNIT
        p_value = evenness(residuals, grouping.codes, rows.units.codes if by_unit else None)
        return p_value * len(candidates) < BY_CHANCE

    for each in candidates:
        levels = int(each.codes.max()) + 1
        is_cheap = each.role in (Role.PERIOD, Role.UNIT, Role.GROUP) and levels <= CHEAP * smallest
        if levels < 2 or not (is_cheap or is_uneven(surplus, each)):
            continue
        # In a long log, the regression's own noise shows along a feature that picks nothing.
        if each.role is Role.FEATURE and not is_uneven(plain, each):
            continue
        # Where most groups have one arm, they were given it whole, and hold no comparison.
        if each.is_period or mixed_share(each.codes, rows.arm) >= LEAST_MIXED:
            taken = [*(other for other in taken if not (each.is_period and other.is_period)), each]
            surplus = [within(values, each.codes) for values in surplus]
    return taken


def numbers_as_groups(rows: Rows) -> list[Grouping]:
    """The features with few values, such as an hour, each of which may have a share of its own."""
    found = []
    for source in (each for each in rows.sources if not each.levels):
        values = rows.x[:, source.features.start]
        most = len(values) / 10
        if (values[:1000] % 1).any():
            most = min(most, MOST_FRACTIONS)
        if len(np.unique(values[:10_000])) <= most and 2 < len(seen := np.unique(values)) <= most:
            codes = np.searchsorted(seen, values).astype(np.int32)
            found.append(Grouping(source.name, "value", Role.FEATURE, codes))
    return found


def within(values: Array, codes: Codes) -> Array:
    return values - (np.bincount(codes, values) / np.bincount(codes))[codes]


def mixed_share(codes: Codes, arm: Codes) -> float:
    """Of the rows, those whose group has more than one arm."""
    return float((np.bincount(_seen(codes, arm).indices) > 1)[codes].mean())


def _seen(codes: Codes, arm: Codes) -> csr_array:
    """``[L, groups]``: how many rows of each arm each group has."""
    return csr_array((np.ones(len(arm)), (arm, codes)))
