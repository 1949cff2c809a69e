"""Doubly robust scores: for each row and arm, a term whose mean is what the arm is worth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.propensities import Propensities, propensities_of
from ksieb_torch.experiment.rewards import RewardModel
from ksieb_torch.experiment.rows import Array, Codes, Rows
from ksieb_torch.experiment.trees import baseline_by_trees
from ksieb_torch.inference.means import Chance, Mean

MOST_KEPT = 4


class ArmScores(NamedTuple):
    terms: Array
    value: Mean
    effective_rows: float
    """What the arm's rows count as, once they have their importance weights."""


class Scores:
    """One arm's scores at a time, so that memory does not grow with rows times arms."""

    def __init__(self, rows: Rows, propensities: Propensities | None = None) -> None:
        basis = Basis(rows)
        self.rows = rows
        self._kept: dict[int, ArmScores] = {}
        self.propensities = propensities or propensities_of(rows, basis)
        self._low, self._high = float(rows.reward.min()), float(rows.reward.max())
        self._two_valued = bool(np.isin(rows.reward, (self._low, self._high)).all())
        self._adopt(RewardModel(rows, basis))
        self.by_trees = self.propensities.by_trees
        patterns = self.propensities.patterns
        if patterns and (pattern := patterns.found_in([self._residual])):
            baseline = baseline_by_trees(
                patterns.features(pattern), rows.arm, rows.reward, rows.fold
            )
            if baseline is not None:
                model = RewardModel(rows, basis, baseline)
                if model.held_out_loss < self._model.held_out_loss:
                    self._adopt(model)
                    self.by_trees = True

    def of_outcome(self, values: Array) -> "Scores":
        """The same for another outcome of the same rows, in which NaN marks a row to leave out."""
        rows = replace(self.rows, reward=values)
        if (known := ~np.isnan(values)).all():
            return Scores(rows, self.propensities)
        return Scores(rows.take(np.flatnonzero(known)))

    def of(self, arm: int) -> ArmScores:
        if arm in self._kept:
            return self._kept[arm]
        found = self._scored(arm)
        if len(self._kept) < MOST_KEPT:
            self._kept[arm] = found
        return found

    def _scored(self, arm: int) -> ArmScores:
        rows, own, strata = self.rows, self.rows.by_arm[arm], self.propensities.strata
        share = np.zeros(len(rows.arm))
        share[own] = 1 / self.propensities.chance[own]
        # Weights that sum to 1 keep the luck of the split, or a wrong constant, out of the value.
        share /= share.sum()
        weight = strata.balanced(share, arm)
        expected = self._expected(arm, slice(None))
        missed = float(share @ self._residual)
        surprise = weight * (self._residual - missed * (rows.arm == arm))
        terms = expected + missed + len(share) * surprise

        unit_share = rows.units.sums(share)
        # A unit pulls the arm's mean towards itself, and so hides a part of its own error.
        errors = rows.units.sums(surprise / np.sqrt(1 - strata.leverage()))
        errors /= np.sqrt((1 - unit_share).clip(min=1e-9))
        errors += rows.units.sums(expected - expected.mean()) / len(share)
        effective_rows, effective_units = (1 / float(each @ each) for each in (weight, unit_share))
        spare = max(effective_units - 1, 1.0) if np.count_nonzero(unit_share) > 1 else 0.0
        value = Mean(float(terms.mean()), errors, spare)

        trials: tuple[float, ...] = ()
        if np.ptp(rows.reward[own]) == 0:
            # Nothing is known of its spread, but it may yet pay what other arms have paid.
            trials = (min(effective_units, effective_rows),)
            if not strata.groupings:
                value = Mean(float(rows.reward[own[0]]), 0 * errors, spare)
            value = replace(value, spare_units=spare * (self._high > self._low))
        elif self._two_valued:
            seen = float(share @ rows.reward)
            one_trial = (seen - self._low) * (self._high - seen)
            # If no row of great weight happened to pay, the variance overstates the trials.
            trials = one_trial / max(value.variance, 1e-12 * one_trial), effective_rows
        if trials:
            estimate = min(max(value.estimate, self._low), self._high)
            value = replace(value, estimate=estimate, chance=Chance(self._low, self._high, trials))
        return ArmScores(terms, value, effective_rows)

    def of_policy(self, some: Codes, probs: Array) -> Array:
        """The terms of a policy that gives ``some`` rows these ``[m, L]`` chances of the arms."""
        expected = sum(each * self._expected(arm, some) for arm, each in enumerate(probs.T))
        weight = probs[np.arange(len(some)), self.rows.arm[some]] / self.propensities.chance[some]
        return expected + weight * self._residual[some]

    def _expected(self, arm: int, some: Codes | slice) -> Array:
        return self._model.expected(arm, some) + self._of_strata[some] + self._of_arm[arm]

    def _adopt(self, model: RewardModel) -> None:
        rows, self._model = self.rows, model
        residual = rows.reward.copy()
        for arm, own in enumerate(rows.by_arm):
            residual[own] -= model.expected(arm, own)
        self._of_strata, self._of_arm = self.propensities.strata.effects(residual)
        self._residual = residual - self._of_strata - self._of_arm[rows.arm]
