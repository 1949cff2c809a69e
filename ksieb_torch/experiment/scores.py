"""Doubly robust scores: for each row and arm, a term whose mean is what the arm is worth."""

from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.propensities import propensities_of
from ksieb_torch.experiment.rewards import RewardModel
from ksieb_torch.experiment.rows import Array, Rows
from ksieb_torch.inference.means import Chance, Mean


class ArmScores(NamedTuple):
    terms: Array
    value: Mean
    effective_rows: float
    """What the arm's rows count as, once they have their importance weights."""
    mean_weight: Mean
    """Over all rows, of the importance weight. It is near 1 if the propensities are right."""


class Scores:
    """One arm's scores at a time, so that memory does not grow with rows times arms."""

    def __init__(self, rows: Rows) -> None:
        basis = Basis(rows)
        self.rows = rows
        self.propensities = propensities_of(rows, basis)
        self._model = RewardModel(rows, basis)
        self._low, self._high = float(rows.reward.min()), float(rows.reward.max())
        self._two_valued = bool(np.isin(rows.reward, (self._low, self._high)).all())

    def of(self, arm: int) -> ArmScores:
        rows, own = self.rows, self.rows.by_arm[arm]
        weight = np.zeros(len(rows.arm))
        weight[own] = 1 / self.propensities.chance[own]
        # Weights that sum to 1 keep the luck of the split, or a wrong constant, out of the value.
        share = weight / weight.sum()
        expected = self._model.expected(arm)
        missed = float(share @ (rows.reward - expected))
        surprise = share * (rows.reward - expected - missed)
        terms = expected + missed + len(share) * surprise

        unit_share = rows.units.sums(share)
        # A unit pulls the arm's mean towards itself, and so hides a part of its own error.
        errors = rows.units.sums(surprise) / np.sqrt((1 - unit_share).clip(min=1e-9))
        errors += rows.units.sums(expected - expected.mean()) / len(share)
        effective_rows, effective_units = (1 / float(each @ each) for each in (share, unit_share))
        spare = max(effective_units - 1, 1.0) if np.count_nonzero(unit_share) > 1 else 0.0
        value = Mean(float(terms.mean()), errors, spare)

        if np.ptp(rows.reward[own]) == 0:
            # Nothing is known of its spread, but it may yet pay what other arms have paid.
            chance = Chance(self._low, self._high, (effective_units,))
            spare *= self._high > self._low
            value = Mean(float(rows.reward[own[0]]), 0 * errors, spare, chance)
        elif self._two_valued:
            seen = float(share @ rows.reward)
            one_trial = (seen - self._low) * (self._high - seen)
            # If no row of great weight happened to pay, the variance overstates the trials.
            trials = one_trial / max(value.variance, 1e-12 * one_trial), effective_rows
            estimate = min(max(value.estimate, self._low), self._high)
            value = Mean(estimate, errors, spare, Chance(self._low, self._high, trials))
        return ArmScores(terms, value, effective_rows, Mean.of(weight, rows.units))
