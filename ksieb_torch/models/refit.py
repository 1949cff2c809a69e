"""Refitting one arm's curve: a new anchor, and the head's sums in its features."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.anchor import Anchor, CurveFit
from ksieb_torch.functional.carrier import Carrier, carried, spread_columns
from ksieb_torch.functional.layout import JUST_Y, ONE, X, Y
from ksieb_torch.functional.moments import Moments, Whitening, moments_from_sums, whitening
from ksieb_torch.functional.sample import Sample, meat_of
from ksieb_torch.functional.single_index import LEVEL, LinkBasis, fit_single_index, fit_straight
from ksieb_torch.functional.sphere import angle_degrees
from ksieb_torch.functional.stein import curvature_direction
from ksieb_torch.functional.tensors import products

SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""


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
        self.columns, self._root_weight = sample.columns, sample.weight.sqrt()
        self._reward = sample.columns[JUST_Y]

    def gram(self, features: Tensor) -> Tensor:
        """The weighted Gram matrix over ``[features, y]``, given the features of ``columns``."""
        return products(self._weighted(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        return meat_of(self._weighted(features), solver)

    def _weighted(self, features: Tensor) -> Tensor:
        held = features[:, : len(self._root_weight)]
        return torch.cat([held, self._reward]).mul_(self._root_weight)


class CarriedSums(HeldSums):
    """The held rows' sums, plus those of older rows, carried across from the old anchor."""

    def __init__(self, old: CurveFit, sample: Sample, mean: Tensor, white: Whitening) -> None:
        super().__init__(sample)
        spread = spread_columns(mean, white.inverse, 2 * len(old.gram) + 256)
        self.columns = torch.cat([sample.columns, spread], 1)
        features = old.anchor.regressors(self.columns)
        self._carrier, self._old = Carrier(features, sample.weight), self._weighted(features)
        self._older_rows, self._old_meat = old.gram - products(self._old), old.meat

    def gram(self, features: Tensor) -> Tensor:
        return super().gram(features) + carried(self._older_rows, self._carrier.transfer(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        transfer, weighted = self._carrier.transfer(features), self._weighted(features)
        novel = (weighted - transfer @ self._old) * (solver[Y] @ weighted)
        return carried(self._old_meat, transfer) + products(novel)


def refit_curve(
    old: CurveFit,
    sample: Sample,
    population: Moments,
    n_rows: float,
    starts: list[Tensor],
    bases: list[LinkBasis],
    *,
    straight: bool,
) -> Refit:
    """The best direction found from ``starts``, which are in x's units, and its link.

    ``population`` holds the moments of all arms' ``n_rows`` rows. If ``straight``, there is no
    search: the anchor is the first start, with a constant slope.
    """
    white = whitening(population, SHRINKAGE_ROWS / n_rows)
    sums = HeldSums(sample) if sample.complete else CarriedSums(old, sample, population.mean, white)
    z = white.matrix.mT @ (sums.columns[X] - population.mean[:, None])
    known = torch.stack([old.direction(), *starts]) @ white.inverse.mT
    reward_sums = sums.gram(sums.columns[ONE, None])
    reward, mean_weight = moments_from_sums(reward_sums), reward_sums[ONE, ONE] / sample.mass

    def standardised_gram(features: Tensor) -> Tensor:
        gram = sums.gram(features) / mean_weight
        for side in (gram, gram.mT):
            side[Y].addcmul_(side[LEVEL], reward.mean, value=-1).div_(reward.scale)
        return gram

    if not reward.scale > 0:
        # Any direction will do, but not one made of rounding errors.
        fit = fit_straight(z, None, sample.mass, torch.zeros_like(known[1]), bases[0])
    elif straight:
        fit = fit_straight(z, standardised_gram, sample.mass, known[1], bases[0])
    else:
        curved = curvature_direction(z[:, : len(sample.weight)], sample.columns[Y], sample.weight)
        candidates = torch.cat([known, curved[None]])
        fit = fit_single_index(z, standardised_gram, sample.mass, candidates, bases)

    anchor = Anchor.at(fit, population.mean, white.matrix, reward.scale[0])
    features = anchor.regressors(sums.columns)
    moved = float(angle_degrees(fit.direction, white.inverse @ old.anchor.rotation[:, 0]))
    meat = partial(sums.meat, features)
    return Refit(anchor, sums.gram(features), fit.ridge * mean_weight, meat, moved)
