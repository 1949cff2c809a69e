"""Means whose errors are summed within units, and their intervals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ROUNDING = 1e-12


@dataclass(frozen=True)
class Value:
    """An estimate of the mean reward, with its interval.

    Args:
        estimate: For one row; for a slate, summed over its positions.
        lower: Its bound at the level that was asked for.
        upper: Likewise.

    >>> from ksieb_torch import evaluate
    >>> found = evaluate([0.5, 0.5], [[0.0]] * 4, [0, 0, 1, 1], [0, 1, 1, 1], propensity=0.5)
    >>> found.ips.estimate
    0.75
    """

    estimate: float
    lower: float
    upper: float


class Clusters(Protocol):
    """Rows in groups, of which only whole groups are independent."""

    def sums(self, values: Array) -> Array: ...


class Chance(NamedTuple):
    """Marks a mean as a chance of ``high`` rather than ``low``, known from so many ``trials``.

    There may be two counts, and then each bound goes by the one that puts it further out.
    """

    low: float
    high: float
    trials: tuple[float, ...]
    exact: bool = False
    """Whether to reach at least as far as Clopper and Pearson's interval."""


@dataclass(frozen=True)
class Mean:
    estimate: float
    errors: Array
    """Each unit's part in the estimate's error."""
    spare_units: float
    """The most degrees of freedom that its variance can have."""
    chance: Chance | None = None

    @classmethod
    def of(cls, terms: Array, units: Clusters | None = None) -> Self:
        """Without ``units``, each term is one."""
        estimate = float(terms.mean())
        deviations = terms - estimate
        if np.linalg.norm(deviations) <= ROUNDING * np.linalg.norm(terms):
            deviations = np.zeros_like(terms)
        errors = (deviations if units is None else units.sums(deviations)) / len(terms)
        spare = len(errors) - 1
        return cls(estimate, errors * math.sqrt(len(errors) / max(spare, 1)), spare)

    @cached_property
    def variance(self) -> float:
        return float(self.errors @ self.errors)

    @cached_property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's, which are few where a few units carry the variance."""
        if not self.variance:
            return 0.0
        unevenness = float(np.var(self.errors**2 / self.variance)) * len(self.errors)
        return min(self.spare_units, 2 / max(unevenness, 1e-12))

    def interval(self, level: float) -> Value:
        below, above = self.reach(level)
        return Value(self.estimate, self.estimate - below, self.estimate + above)

    def reach(self, level: float) -> tuple[float, float]:
        """How far the interval goes below the estimate, and above it."""
        if self.chance is None:
            quantile = _student(level, self.degrees_of_freedom)
            half = quantile * math.sqrt(self.variance) if self.variance else math.inf
            return half, half
        quantile = _student(level, self.spare_units)
        if math.isinf(quantile):
            return quantile, quantile
        # Wilson's interval: the variance is taken at each bound, so no success is not no doubt.
        low, high, trials, exact = self.chance
        pull = quantile**2 / np.array(trials)
        tilt = pull * (low + high - 2 * self.estimate) / 2
        root = np.sqrt(tilt**2 + (1 + pull) * quantile**2 * self.variance)
        below, above = (float(np.max((root + way * tilt) / (1 + pull))) for way in (-1, 1))
        if exact:
            bounds = _clopper_pearson((self.estimate - low) / (high - low), min(trials), level)
            lower, upper = (low + (high - low) * bound for bound in bounds)
            below, above = max(below, self.estimate - lower), max(above, upper - self.estimate)
        return min(below, self.estimate - low), min(above, high - self.estimate)


def difference(first: Mean, second: Mean, level: float) -> Value:
    estimate, errors = first.estimate - second.estimate, first.errors - second.errors
    apart = first.variance + second.variance
    if min(first.spare_units, second.spare_units) <= 0:
        return Value(estimate, -math.inf, math.inf)
    if first.chance is None and second.chance is None:
        welch = sum((mean.variance / apart) ** 2 / mean.spare_units for mean in (first, second))
        return Mean(estimate, errors, min(1 / welch, len(errors) - 1)).interval(level)
    # Newcombe's rule joins the two intervals, less the part of the errors that cancels.
    left = math.sqrt(errors @ errors / apart) if apart else 1.0
    (down, up), (other_down, other_up) = first.reach(level), second.reach(level)
    below, above = left * math.hypot(down, other_up), left * math.hypot(up, other_down)
    return Value(estimate, estimate - below, estimate + above)


def for_all(level: float, count: int) -> float:
    """The level at which ``count`` intervals hold together, by Bonferroni's rule."""
    return 1 - (1 - level) / max(count, 1)


def _clopper_pearson(share: float, trials: float, level: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    hits, misses, tail = share * trials, (1 - share) * trials, (1 - level) / 2
    lower = betaincinv(hits, misses + 1, tail) if hits > 0 else 0.0
    upper = betaincinv(hits + 1, misses, 1 - tail) if misses > 0 else 1.0
    return float(lower), float(upper)


def _student(level: float, freedom: float) -> float:
    from scipy.special import stdtrit  # Late, so that importing the package stays quick.

    return float(stdtrit(max(freedom, 1.0), (1 + level) / 2)) if freedom > 0 else math.inf
