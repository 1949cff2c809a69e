"""An arm that changes how many rows a unit has, as one that brings users back does."""

import numpy as np

from ksieb_torch.experiment.rows import Array, Rows
from ksieb_torch.inference.means import Mean, difference, for_all
from ksieb_torch.report.words import named, number

BEYOND_CHANCE = 0.99
NEARLY_ALL = 2 / 3
FEWEST_UNITS = 10


class Visits:
    """The rows and the total reward of each unit that kept one arm."""

    def __init__(self, rows: Rows) -> None:
        self._names, units = rows.arm_names, rows.units
        sizes = np.bincount(units.codes)
        arm = np.empty(units.count, np.int64)
        arm[units.codes] = np.where(rows.unit < 0, -1, rows.arm)
        kept = (units.sums(1.0 * (rows.arm != arm[units.codes])) == 0) & (arm >= 0)
        self._arm, self._sizes = arm[kept], sizes[kept].astype(float)
        self._totals = units.sums(rows.reward)[kept]
        counts = np.bincount(self._arm, minlength=len(self._names))
        self._known = (counts >= FEWEST_UNITS) & (kept.sum() > NEARLY_ALL * (arm >= 0).sum())

    def differ(self, arm: int, other: int) -> bool:
        if not (self._known[arm] and self._known[other]):
            return False
        one, two = self._mean(self._sizes, arm), self._mean(self._sizes, other)
        if not one.variance + two.variance:
            return one.estimate != two.estimate
        gap = difference(one, two, for_all(BEYOND_CHANCE, len(self._names) - 1))
        return gap.lower > 0 or gap.upper < 0

    def agree(self, arm: int, other: int, way: float, level: float) -> bool:
        """Whether a gap for each row, in this ``way``, is no mere matter of the number of rows."""
        if not self.differ(arm, other):
            return True
        gap = difference(self._mean(self._totals, arm), self._mean(self._totals, other), level)
        return gap.lower > 0 if way > 0 else gap.upper < 0

    def warning(self, arm: int, other: int, unit: str, level: float) -> str:
        sizes, totals = (
            [self._mean(values, each) for each in (arm, other)]
            for values in (self._sizes, self._totals)
        )
        gap, names = difference(totals[0], totals[1], level), self._names
        return (
            f"Each {named([unit])} has {number(sizes[0].estimate)} rows under "
            f"{named([names[arm]])} and {number(sizes[1].estimate)} under {named([names[other]])}, "
            "so the reward for each row may mislead. The total for each is "
            f"{number(totals[0].estimate)} against "
            f"{number(totals[1].estimate)}, a difference of {number(gap.lower)} to "
            f"{number(gap.upper)}. Only what holds both ways is claimed. To compare totals, give "
            "one row for each unit."
        )

    def _mean(self, values: Array, arm: int) -> Mean:
        own = self._arm == arm
        mean, errors = Mean.of(values[own]), np.zeros(len(own))
        errors[own] = mean.errors
        return Mean(mean.estimate, errors, mean.spare_units)
