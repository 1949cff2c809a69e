"""Which curves are refitted, and how."""

import math
from collections.abc import Iterable
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.layout import X, Y
from ksieb_torch.functional.moments import whitening
from ksieb_torch.functional.tensors import require_finite
from ksieb_torch.stack.refit.curve import CurveProblem
from ksieb_torch.stack.refit.source import Source
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.stack import Stack

WINNING_WEIGHT = 0.5
SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""


class RefitKind(Enum):
    SEARCH = auto()
    LINEAR = auto()
    """The line's direction with a constant slope, which loses nothing that a line could use."""


class ArmStatus(NamedTuple):
    has_enough_rewards: bool
    has_curve: bool
    is_evicting: bool
    loses_to_line: bool


def refit_kind(arm: ArmStatus) -> RefitKind | None:
    if not arm.has_enough_rewards:
        return RefitKind.LINEAR if arm.has_curve or arm.is_evicting else None
    # Evicted rows survive only as sums, which a noisy slope would spoil.
    if arm.is_evicting and arm.loses_to_line:
        return RefitKind.LINEAR
    return RefitKind.SEARCH


class CurveRefit:
    def __init__(self, stack: Stack, source: Source) -> None:
        self._stack = stack
        self._source = source
        self._history = source.history

    def run(self, arms: Iterable[int]) -> None:
        history = self._history
        pulls, mass = history.pulls, history.mass
        has_enough_rewards = history.rewards.support_a_curve()
        for arm in arms:
            capacity = history.replay.capacity
            is_evicting = mass[arm] >= capacity or (
                pulls[arm] > capacity and not self._source.rows.of_arm(arm).complete
            )
            status = ArmStatus(
                has_enough_rewards=has_enough_rewards[arm],
                has_curve=self._stack.curves.awake(arm),
                is_evicting=is_evicting,
                loses_to_line=is_evicting and self._loses_to_line(arm),
            )
            kind = refit_kind(status)
            # If it fails, the old anchor still serves.
            moved = self._stack.attempt(partial(self._refit, arm, kind)) if kind else None
            if moved is None or not status.has_enough_rewards or history.forgetting.is_on:
                moved = math.inf
            self._stack.schedule.curve_was_refitted(arm, pulls.item(arm), mass.item(arm), moved)

    def weigh_against_start(self, arms: Iterable[int]) -> None:
        """A line in one family is a curve in another, so old predictions judge the new curves."""
        stacking = self._stack.stacking
        stacking.clear()
        snapshot = self._stack.snapshot(self._history)
        for arm in arms:
            held = self._source.rows.of_arm(arm)
            sample = self._source.sample(held)
            old = self._source.start_of(arm, sample.columns)[None]
            _, base, curve = snapshot.of_arm(arm).predict(sample.columns, sample.offset)
            root = (held.kept * held.copies * snapshot.scale.family.slope(old)).sqrt()
            stacking.learn(arm, root * (old - base), root * (curve - base))

    def _loses_to_line(self, arm: int) -> bool:
        """Losing to a surface does not count against a curve."""
        stack = self._stack
        return not stack.has_surface and bool(stack.stacking.curve_weight(arm) < WINNING_WEIGHT)

    def _refit(self, arm: int, kind: RefitKind) -> float:
        """Returns the angle by which the anchor moved."""
        stack = self._stack
        history = self._history
        sample = self._source.sample(self._source.rows.of_arm(arm))
        if not (sample.complete or stack.curves.awake(arm)):
            # There are no sums to carry over.
            sample = sample._replace(mass=sample.mass * sample.share, share=1.0)
        if history.rewards.family.is_least_squares:
            fitted = torch.zeros_like(sample.weight)
        else:
            fitted = self._source.start_of(arm, sample.columns)
        starts = [stack.line.directions(arm), *self._stein_start(sample)]
        old = stack.curves.fit_of(arm)
        new = self._problem.refit(old, sample, fitted, starts, linear=kind is RefitKind.LINEAR)
        # An arm is refitted once more before it evicts a row, and until then its rows give this.
        needs_meat = history.pulls[arm] >= history.replay.capacity or not sample.complete
        new = new if needs_meat else new._replace(meat=None)
        scale = self._problem.population.scale
        stack.curves.restart(arm, new, scale, self._source.operations.factorize)
        require_finite(stack.curves.is_finite(arm))
        # Sums that forget never grow enough to outweigh a ridge as large as the rewards.
        unit = stack.line.noise().sqrt() if history.forgetting.is_on else self._source.units()[1]
        stack.stacking.discount(arm, unit)
        return new.degrees_moved

    def _stein_start(self, sample: Sample) -> list[Tensor]:
        """``Σ w·(y - ȳ)·score(x)``, if the user has given a score."""
        featurizer = self._history.features.featurizer
        if featurizer.score is None:
            return []
        y = sample.columns[Y]
        weight = sample.full_weight
        scores = featurizer(sample.columns[X].mT).detach()
        return [(weight * (y - weight @ y / weight.sum())) @ scores]

    @cached_property
    def _problem(self) -> CurveProblem:
        features = self._history.features
        family = self._history.rewards.family
        population = features.moments()
        return CurveProblem(
            operations=self._source.operations,
            family=family,
            population=population,
            white=whitening(population, SHRINKAGE_ROWS / float(features.featurizer.count)),
            bases=self._stack.curves.bases(),
            slope_variance=self._stack.line.slope_variance() if family.known_noise else None,
        )
