"""Refitting one arm's curve: a new anchor, and the arm's sums in its features."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family
from ksieb_torch.functional.layout import REGRESSORS, X, Y
from ksieb_torch.functional.moments import Moments, Whitening
from ksieb_torch.functional.stein import most_curved
from ksieb_torch.stack.anchor import Anchor, CurveFit, NewCurve
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.regression import MOST_MOVE, SETTLED_MOVE
from ksieb_torch.stack.refit.sums import CarriedSums, HeldSums, StandardisedSums
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import IndexFit, LinkBasis, Search

MOST_SEARCHES = 3
GAUSS_NEWTON_STEPS = 5
NEWTON_STEPS = 2


class CurveProblem(NamedTuple):
    """What every arm's refit has in common."""

    operations: Operations
    family: Family
    population: Moments
    white: Whitening
    bases: list[LinkBasis]
    slope_variance: Tensor | None
    """The prior on a slope, if the noise is known: rows that can be separated need one."""

    def refit(
        self, old: CurveFit, sample: Sample, fitted: Tensor, starts: list[Tensor], *, linear: bool
    ) -> NewCurve:
        """The best direction found from ``starts``, which are in x's units, and its link.

        Newton's method begins at the sample's ``fitted`` values. If ``linear``, there is no
        search: the anchor is the first start, with a constant slope.
        """
        known = torch.stack([old.direction(), *starts]) @ self.white.inverse.mT
        for _ in range(MOST_SEARCHES):
            working = sample.linearised(self.family, fitted)
            if sample.complete:
                sums = HeldSums(self.operations, working)
            else:
                sums = CarriedSums(self.operations, old, working, self.population.mean, self.white)
            fit, anchor, ridge = self._search(sums, known, linear)
            features = self.operations.regressors(anchor, sums.columns)
            if self.family.is_least_squares or not sample.complete:
                break
            before = fitted
            sums, fitted = self._newton(sample, sums, fitted, features, ridge)
            weight = sums.sample.full_weight
            if linear or weight @ (fitted - before).square() < SETTLED_MOVE * weight.sum():
                break
            known = torch.cat([fit.direction[None], known[1:]])

        moved = _degrees_from(fit.direction, self.white.inverse @ old.anchor.rotation[:, 0])
        return NewCurve(anchor, sums.gram(features), ridge, partial(sums.meat, features), moved)

    def _search(
        self, sums: HeldSums, known: Tensor, linear: bool
    ) -> tuple[IndexFit, Anchor, Tensor]:
        sample = sums.sample
        z = self.white.matrix.mT @ (sums.columns[X] - self.population.mean[:, None])
        standardised = StandardisedSums.of(sums, self.family.known_noise)
        search = Search(z, standardised.gram, sample.mass, self.slope_variance)
        if not standardised.unit > 0:
            # Any direction will do, but not one made of rounding errors.
            fit = search.flat(torch.zeros_like(known[1]), self.bases[0])
        elif linear:
            fit = self.operations.best_index(search, standardised, known[1:2], self.bases[:1], 0)
            fit = search.straight(fit)
        else:
            held = z[:, : len(sample.weight)]
            curvature = self.operations.curvature(held, sample.columns[Y], sample.full_weight)
            candidates = torch.cat([known, most_curved(*curvature)[None]])
            fit = self.operations.best_index(
                search, standardised, candidates, self.bases, GAUSS_NEWTON_STEPS
            )
        anchor = Anchor.at(fit, self.population.mean, self.white.matrix, standardised.unit)
        return fit, anchor, fit.ridge * standardised.weight

    def _newton(
        self, sample: Sample, sums: HeldSums, fitted: Tensor, features: Tensor, ridge: Tensor
    ) -> tuple[HeldSums, Tensor]:
        for _ in range(NEWTON_STEPS):
            gram = sums.gram(features)
            system = gram[REGRESSORS, REGRESSORS] + ridge.diag()
            target = torch.linalg.solve(system, gram[Y, REGRESSORS]) @ features
            fitted = fitted + (target - fitted).clamp(-MOST_MOVE, MOST_MOVE)
            sums = HeldSums(self.operations, sample.linearised(self.family, fitted))
        return sums, fitted


def _degrees_from(unit: Tensor, other: Tensor) -> float:
    """The angle between two lines. One of no length is at right angles to all."""
    along, length = torch.stack([unit @ other, other.norm()]).tolist()
    return math.degrees(math.acos(min(abs(along) / length, 1.0))) if length > 0 else 90.0
