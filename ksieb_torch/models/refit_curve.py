"""Refitting one arm's curve: a new anchor, and the head's sums in its features."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.compiled import refits as kernels
from ksieb_torch.compiled import state as compiled
from ksieb_torch.compiled.search import Sums
from ksieb_torch.functional.anchor import Anchor, CurveFit
from ksieb_torch.functional.carrier import Carrier, carried, spread_columns
from ksieb_torch.functional.families import Family
from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, X, Y
from ksieb_torch.functional.moments import Moments, Whitening, moments_from_sums, whitening
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.single_index import (
    LEVEL,
    IndexFit,
    LinkBasis,
    Search,
)
from ksieb_torch.functional.sphere import angle_degrees
from ksieb_torch.functional.stein import curvature_direction
from ksieb_torch.functional.tensors import products
from ksieb_torch.models.refit_blocks import MOST_MOVE, SETTLED_MOVE

SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""
MOST_SEARCHES = 3
NEWTON_STEPS = 2


class Refit(NamedTuple):
    anchor: Anchor
    gram: Tensor
    ridge: Tensor
    meat: Callable[[Tensor], Tensor]
    """The middle of the sandwich, given the solver."""
    degrees_moved: float


class HeldSums:
    """An arm's sums in any features, while it holds every row that matters."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.columns = sample, sample.columns
        self._root_weight = sample.full_weight.sqrt()

    def gram(self, features: Tensor) -> Tensor:
        """The weighted Gram matrix over ``[features, y]``, given the features of ``columns``."""
        return products(self._weighted(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        return self.sample.meat(self._weighted(features), solver)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """What :meth:`gram` is made of, as the compiled search takes it."""
        held, new = torch.stack([self.sample.columns[Y], self._root_weight]), self.columns.new_zeros
        return held, new(0, 0), new(0, 0)

    def _weighted(self, features: Tensor) -> Tensor:
        held = features[:, : len(self._root_weight)]
        return torch.cat([held, self.sample.columns[JUST_Y]]).mul_(self._root_weight)


class CarriedSums(HeldSums):
    """The held rows' sums, plus those of older rows, carried across from the old anchor."""

    def __init__(self, old: CurveFit, sample: Sample, mean: Tensor, white: Whitening) -> None:
        super().__init__(sample)
        spread = spread_columns(mean, white.inverse, 2 * len(old.gram) + 256)
        older = torch.cat([sample.columns, spread], 1)
        # A feature that the old anchor ignores was constant in the older rows, whatever it is now.
        if old.anchor.ignored.any():
            constant = sample.columns[X].kthvalue(len(sample.weight) // 2 + 1, keepdim=True).values
            older[X] = torch.where(old.anchor.ignored[:, None], constant, older[X])
        ignores_some = bool((old.anchor.ignored & (white.matrix != 0).any(1)).any())
        self.columns = torch.cat([sample.columns, older], 1) if ignores_some else older
        self._like_older = slice(-older.shape[1], None)
        features = old.anchor.regressors(older)
        self._carrier, self._old = Carrier(features, sample.full_weight), self._weighted(features)
        self._older_rows, self._old_meat = old.gram - products(self._old), old.meat

    def gram(self, features: Tensor) -> Tensor:
        return super().gram(features) + carried(self._older_rows, self._transfer(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        transfer, weighted = self._transfer(features), self._weighted(features)
        novel = (weighted - transfer @ self._old) * (solver[Y] @ weighted)
        return carried(self._old_meat, transfer) + products(novel)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        projector = self._carrier.projector
        padded = pad(projector, (self.columns.shape[1] - projector.shape[1], 0))
        return super().parts()[0], padded, self._older_rows

    def _transfer(self, features: Tensor) -> Tensor:
        return self._carrier.transfer(features[:, self._like_older])


class CurveProblem(NamedTuple):
    """What every arm's refit has in common."""

    family: Family
    population: Moments
    white: Whitening
    bases: list[LinkBasis]
    slope_variance: Tensor | None
    """The prior on a slope, if the noise is known: rows that can be separated need one."""

    @classmethod
    def of(
        cls, family: Family, population: Moments, rows: float, bases: list[LinkBasis], slope: Tensor
    ) -> "CurveProblem":
        white = whitening(population, SHRINKAGE_ROWS / rows)
        return cls(family, population, white, bases, slope if family.two_valued else None)

    def refit(
        self, old: CurveFit, sample: Sample, fitted: Tensor, starts: list[Tensor], *, straight: bool
    ) -> Refit:
        """The best direction found from ``starts``, which are in x's units, and its link.

        Newton's method begins at the sample's ``fitted`` values. If ``straight``, there is no
        search: the anchor is the first start, with a constant slope.
        """
        known = torch.stack([old.direction(), *starts]) @ self.white.inverse.mT
        for _ in range(MOST_SEARCHES):
            working = sample.linearised(self.family, fitted)
            if sample.complete:
                sums = HeldSums(working)
            else:
                sums = CarriedSums(old, working, self.population.mean, self.white)
            fit, anchor, ridge = self._search(sums, known, straight)
            features = anchor.regressors(sums.columns)
            if not (self.family.two_valued and sample.complete):
                break
            before, (sums, fitted) = fitted, self._newton(sample, sums, fitted, features, ridge)
            weight = sums.sample.full_weight
            if straight or weight @ (fitted - before).square() < SETTLED_MOVE * weight.sum():
                break
            known = torch.cat([fit.direction[None], known[1:]])

        moved = angle_degrees(fit.direction, self.white.inverse @ old.anchor.rotation[:, 0])
        return Refit(anchor, sums.gram(features), ridge, partial(sums.meat, features), float(moved))

    def _search(
        self, sums: HeldSums, known: Tensor, straight: bool
    ) -> tuple[IndexFit, Anchor, Tensor]:
        sample, mean = sums.sample, self.population.mean
        z = self.white.matrix.mT @ (sums.columns[X] - mean[:, None])
        reward_sums = sums.gram(sums.columns[ONE, None])
        reward = moments_from_sums(reward_sums)
        unit, weight = reward.scale[0], reward_sums[ONE, ONE] / sample.mass
        if self.family.two_valued:
            unit, weight = torch.ones_like(unit), sample.typical_weight

        def standardised_gram(features: Tensor) -> Tensor:
            gram = sums.gram(features) / weight
            for side in (gram, gram.mT):
                side[Y].addcmul_(side[LEVEL], reward.mean, value=-1).div_(unit)
            return gram

        search = Search(z, standardised_gram, sample.mass, self.slope_variance)
        if not unit > 0:
            # Any direction will do, but not one made of rounding errors.
            fit = search.flat(torch.zeros_like(known[1]), self.bases[0])
        elif straight:
            fit = search.straight(known[1], self.bases[0])
        else:
            held = z[:, : len(sample.weight)], sample.columns[Y], sample.full_weight
            candidates = torch.cat([known, curvature_direction(*held)[None]])
            if compiled.serves(z.device, self.family, self.bases[0].kernel):
                numbers = weight, reward.mean, unit, sample.mass, self.slope_variance or 0.0
                rows = Sums(*map(kernels.array, (z, *sums.parts())), *map(float, numbers))
                fit = kernels.best_index(rows, candidates, self.bases)
            else:
                fit = search.best(candidates, self.bases)
        return fit, Anchor.at(fit, mean, self.white.matrix, unit), fit.ridge * weight

    def _newton(
        self, sample: Sample, sums: HeldSums, fitted: Tensor, features: Tensor, ridge: Tensor
    ) -> tuple[HeldSums, Tensor]:
        for _ in range(NEWTON_STEPS):
            gram = sums.gram(features)
            system = gram[REGRESSORS, REGRESSORS] + ridge.diag()
            target = torch.linalg.solve(system, gram[Y, REGRESSORS]) @ features
            fitted = fitted + (target - fitted).clamp(-MOST_MOVE, MOST_MOVE)
            sums = HeldSums(sample.linearised(self.family, fitted))
        return sums, fitted
