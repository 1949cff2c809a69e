"""Intervals for a weighted log that allow for the rows that it may lack.

A t interval sees only the rows in the log. Where the policy chooses what the log seldom did, a
short log holds none of the heavy weights, and its spread says nothing of them. Two bounds do:

- **Rare rows.** Rows that come ``c = −ln((1 − level)/2)`` times in ``n`` may well be absent. With
  the largest possible weight ``W`` and a residual ``e``, they would move a mean by ``c·W·e/n``.
- **The worst case.** Weights average 1, so for the least or the greatest reward ``b``, the mean of
  ``b + w·(r − b)`` is a bound on the value, whatever the log lacks (Manski's bounds).

An interval reaches to the nearer of the two, and never less far than the t interval. If the
weights fall short of 1 by more than chance, the worst case alone is sure to hold.
"""

import math
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ksieb_torch.exploration.base import Marginals
from ksieb_torch.inference.means import Array, Clusters, Mean, Value

SHORTFALL_LEVEL = 0.99
WEIGHT_ROUNDING = 1e-3
"""Logged propensities are often rounded."""
MOST_ABSENT_ROWS = 10
"""Where more rows than this should have come, and have not, a longer log will lack them too."""


def heaviest_weights(policy: Marginals, arm: Tensor, propensity: Tensor) -> Tensor:
    """``W [k]``: how large a weight could be, for a log ``[B, k]``.

    The log gives no propensity for a choice that it did not make, so the least that it gives stands
    for it. Rows that explored are left out: the policy's favourite there is most often the log's
    own, and the other rows show how often it is not.
    """
    first, second = policy.likeliest()
    chosen = policy.chances(arm)
    best_unchosen = first.where(chosen < first, second)
    usual = propensity.amax(0).clamp(max=1 / policy.n_choices)
    explored = propensity < 0.9 * usual
    unseen = best_unchosen.masked_fill(explored, 0).amax(0) / propensity.amin(0)
    return unseen.maximum((chosen / propensity).amax(0))


class Side(NamedTuple):
    """Distances from an estimate, in one direction."""

    sampling: float
    """To the end of the t interval."""
    rare_rows: float
    worst_case: float
    """To the worst case's estimate, which has the two errors below."""
    worst_sampling: float
    worst_rare_rows: float

    def reach(self, lacks_weight: bool) -> float:
        worst = self.worst_case + max(self.worst_sampling, self.worst_rare_rows)
        return max(self.sampling, worst if lacks_weight else min(worst, self.rare_rows))


class WeightedLog:
    """``weight`` and ``reward`` are ``[B, k]``, and ``heaviest`` is ``W [k]``.

    A row's positions are summed first, since they are not independent.
    """

    def __init__(
        self, weight: Array, reward: Array, heaviest: Array, units: Clusters | None, level: float
    ) -> None:
        self._weight = weight
        self._reward = reward
        self._heaviest = heaviest
        self._units = units
        self._level = level
        self.mean_weight = Mean.of(weight.mean(1), units)
        self._n_units = len(self.mean_weight.errors)
        self._rare_count = -math.log((1 - level) / 2)
        is_rate = len(reward) > 1 and ((reward == 0) | (reward == 1)).all()
        self._least = 0.0 if is_rate else float(reward.min())
        self._most = 1.0 if is_rate else float(reward.max())
        self._span = self._most - self._least
        self._is_constant = bool(np.ptp(reward) == 0)
        self.possible_values = (0.0, float(reward.shape[1])) if is_rate else (-math.inf, math.inf)

    def value(self, predicted: Array, modelled: Array, scale: Array | float = 1.0) -> Value:
        """The mean of ``modelled + scale·w·(r − predicted)``."""
        terms = (modelled + scale * self._weight * (self._reward - predicted)).sum(1)
        return self._interval(Mean.of(terms, self._units), predicted, is_gain=False)

    def gain(self, predicted: Array, modelled: Array) -> tuple[Value, int | None]:
        """The value less the log's, and how many rows would put its interval clear of zero."""
        promised = float((modelled - predicted).sum(1).mean())
        predicted, modelled = self._calibrated(predicted, modelled)
        terms = modelled + self._weight * (self._reward - predicted) - self._reward
        mean = Mean.of(terms.sum(1), self._units)
        interval = self._interval(mean, predicted, is_gain=True)
        return interval, self._rows_to_decide(mean, predicted, promised)

    def weights_miss_one(self, level: float) -> bool:
        chance = _half_width(self.mean_weight, level) if self._n_units > 1 else 0.0
        return abs(self.mean_weight.estimate - 1) > chance + WEIGHT_ROUNDING

    @cached_property
    def _lacks_weight(self) -> bool:
        return self.mean_weight.estimate < 1 and self.weights_miss_one(SHORTFALL_LEVEL)

    def _calibrated(self, predicted: Array, modelled: Array) -> tuple[Array, Array]:
        """The model ``r̄ + γ·(m − m̄)``, with the ``γ`` in [0, 1] that makes the gain least noisy.

        So the rewards' zero drops out, and a bad model does no harm. At ``γ = 0`` the terms are
        ``(w − 1)·(r − r̄)``, which vanish wherever the policy agrees with the log's.
        """
        mean_reward = self._reward.mean(0)
        modelled = modelled - predicted.mean(0)
        predicted = predicted - predicted.mean(0)
        plain = ((self._weight - 1) * (self._reward - mean_reward)).sum(1)
        control = Mean.of((self._weight * predicted - modelled).sum(1), self._units)
        covariance = Mean.of(plain, self._units).errors @ control.errors
        is_flat = np.abs(predicted).max() + np.abs(modelled).max() <= 1e-9 * self._span
        share = 0.0 if is_flat or not control.variance else covariance / control.variance
        share = min(max(share, 0.0), 1.0)
        return mean_reward + share * predicted, mean_reward + share * modelled

    def _interval(self, mean: Mean, predicted: Array, is_gain: bool) -> Value:
        low, high = self.possible_values
        low = -high if is_gain else low
        estimate = min(max(mean.estimate, low), high)
        if self._n_units < 2 or not self._span:
            return Value(estimate, low, high)
        below, above = (
            self._side(way, mean, predicted, is_gain).reach(self._lacks_weight) for way in (-1, 1)
        )
        return Value(estimate, max(estimate - below, low), min(estimate + above, high))

    def _side(self, way: int, mean: Mean, predicted: Array, is_gain: bool) -> Side:
        extreme = self._most if way > 0 else self._least
        bound = extreme + self._weight * (self._reward - extreme)
        worst = Mean.of((bound - is_gain * self._reward).sum(1), self._units)
        residual = _typical_excess(way * (self._reward - predicted))
        # This is the larger for a reward that the log has never shown, such as a click.
        residual = max(residual, (way * (extreme - predicted)).min() * self._is_constant)
        # Positions, and the rows of a unit, are taken to add up as independent errors do.
        rare_share = self._rare_count / math.sqrt(self._n_units * len(self._reward))
        row_span = max(np.ptp(self._reward.sum(1)), self._span)
        return Side(
            sampling=_half_width(mean, self._level),
            rare_rows=float(rare_share * np.linalg.norm(self._heaviest) * residual),
            worst_case=way * (worst.estimate - mean.estimate),
            worst_sampling=_half_width(worst, self._level),
            worst_rare_rows=float(self._rare_count / self._n_units * row_span),
        )

    def _rows_to_decide(self, gain: Mean, predicted: Array, promised: float) -> int | None:
        """Sampling errors shrink as ``1/√n``, and what rare rows could do as ``1/n``.

        Where weight is missing the estimate says little, so the gain that the reward model has
        ``promised`` is taken if it is larger.
        """
        size = max(abs(gain.estimate), abs(promised) * self._lacks_weight)
        if self._n_units < 2 or not self._span or size <= 1e-6 * self._span:
            return None
        side = self._side(-1 if gain.estimate > 0 else 1, gain, predicted, is_gain=True)
        per_variance = (NormalDist().inv_cdf((1 + self._level) / 2) / size) ** 2
        by_rare_rows = side.rare_rows / size
        if self._lacks_weight:
            by_rare_rows = max(by_rare_rows, per_variance * self._unseen_variance(predicted))
        by_worst_case = math.inf
        if (room := abs(gain.estimate) - side.worst_case) > 0:
            by_worst_case = max((side.worst_sampling / room) ** 2, side.worst_rare_rows / room)
        growth = max(per_variance * gain.variance, min(by_rare_rows, by_worst_case))
        return math.ceil(growth * len(self._reward)) if math.isfinite(growth) else None

    def _unseen_variance(self, predicted: Array) -> float:
        """What the missing weight adds to a mean's variance, once it comes in the heaviest rows."""
        missing = (1 - self._weight.mean(0)).clip(min=0)
        beyond_chance = missing - _half_width(self.mean_weight, SHORTFALL_LEVEL)
        if (self._n_units * beyond_chance > MOST_ABSENT_ROWS * self._heaviest).all():
            return math.inf
        noise = np.square(self._reward - predicted).mean(0)
        return float((missing * self._heaviest * noise).sum()) / len(self._reward)


def _typical_excess(residuals: Array) -> float:
    """``Σe² / Σe`` over those above zero: a click's size, however few clicks there are."""
    excess = residuals.clip(min=0)
    return float(np.square(excess).sum() / excess.sum()) if excess.any() else 0.0


def _half_width(mean: Mean, level: float) -> float:
    return mean.reach(level)[0] if mean.variance else 0.0
