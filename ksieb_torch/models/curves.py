"""When and how the default's curves are refitted."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.layout import X, Y
from ksieb_torch.functional.sample import Sample
from ksieb_torch.models.parts import Parts
from ksieb_torch.models.refit_blocks import Fitted
from ksieb_torch.models.refit_curve import CurveProblem

TRUSTED = 0.5
SETTLED_DEGREES = 3.0
FEWEST_OF_EACH_VALUE = 5
"""A curve for 0/1 rewards waits until the arm has paid each value this often."""


class CurveRefits(Parts):
    def _refit_curves(
        self,
        arms: Iterable[int],
        holding_of: Callable[[int], Holding] | None = None,
        start: Fitted | None = None,
    ) -> None:
        (rows, wins), pulls, masses = self.rewards.totals(), self.pulls, self.schedule.masses()
        rarer = np.minimum(wins, rows - wins) + 1e-6  # Rounding must not decide.
        too_few = self.rewards.family.two_valued & (rarer < FEWEST_OF_EACH_VALUE)
        too_few |= not self.rewards.spread()  # Rare clicks begin as rewards that never vary.
        problem, capacity = cache(self._curve_problem), self.held.capacity
        for arm in arms:
            moved, straight = math.inf, too_few[arm]
            if max(masses[arm], pulls[arm]) >= capacity or self.head.awake(arm) or not straight:
                holding = (holding_of or self._holding)(arm)
                letting_go = holding.mass >= capacity or not holding.complete
                # Once rows are let go, the head's sums are all that is left of them, and a slope
                # that is only noise would blind those. So a curve must first have beaten the line.
                straight = straight or (letting_go and self._is_unproved(arm))
                if letting_go or self.head.awake(arm) or not too_few[arm]:
                    # If a decomposition fails, the old anchor still serves.
                    with suppress(torch.linalg.LinAlgError):
                        sample, own = self._sample(holding), start or self._own_fitted
                        moved = self._refit_curve(problem(), arm, sample, own, straight)
            settled = moved < SETTLED_DEGREES and not (straight or self.aging.forgets)
            self.schedule.refreshed(arm, pulls.item(arm), settled)

    def _is_unproved(self, arm: int) -> bool:
        """Losing to a surface does not count against a curve."""
        return not self.surface.awake and bool(self.guard.trust(arm) < TRUSTED)

    def _refit_curve(
        self, problem: CurveProblem, arm: int, sample: Sample, start: Fitted, straight: bool
    ) -> float:
        """Returns the angle by which the anchor moved."""
        starts, fitted = [self.linear.directions(arm)], sample.weight
        if self.rewards.family.two_valued:  # Least squares needs no start.
            fitted = start(self._index_of(arm), sample.columns[None])[0]
        if self.featurizer.score is not None:
            x, y, weight = sample.columns[X].mT, sample.columns[Y], sample.full_weight
            starts.append((weight * (y - weight @ y / weight.sum())) @ self.featurizer(x).detach())
        new = problem.refit(self.head.fit_of(arm), sample, fitted, starts, straight=straight)
        # An arm is refitted once more before it lets a row go, and until then its rows give this.
        meat = new.meat if self.pulls[arm] >= self.held.capacity or not sample.complete else None
        self.head.restart(arm, new.anchor, problem.population.scale, new.gram, new.ridge, meat)
        # A guard that forgets never gathers enough to outweigh a doubt as large as the rewards.
        unit = (
            self.linear.noise().sqrt() if self.aging.forgets else self.rewards.units(self.device)[1]
        )
        self.guard.refresh(arm, unit)
        return new.degrees_moved

    def _curve_problem(self) -> CurveProblem:
        population, rows = self.featurizer.moments(), float(self.featurizer.count)
        bases, slope = self.head.bases(), self.linear.slope_variance()
        return CurveProblem.of(self.rewards.family, population, rows, bases, slope)

    def _trust_what_agrees(self, holdings: dict[int, Holding], start: Fitted) -> None:
        """A line in one family is a curve in another, so old predictions judge the new curves."""
        self.guard.start_again()
        predictor = self.predictor()
        for arm, holding in holdings.items():
            columns, own = self._sample(holding).columns, predictor.of_arm(arm)
            fitted, base = start(self._index_of(arm), columns[None]), own.base(columns)
            root = (holding.kept * holding.copies * self.rewards.family.slope(fitted)).sqrt()
            self.guard.observe(arm, root * (fitted - base), root * (own.curve(columns) - base))

    def _index_of(self, arm: int) -> Tensor:
        return torch.arange(arm, arm + 1, device=self.device)
