"""Refitting one arm of the default: a new anchor, and the head's sums in its features."""

import torch
from torch import Tensor

from ksieb_torch.functional.carrier import Carrier, carried, spread_columns
from ksieb_torch.functional.moments import Whitening, moments_from_sums, whitening
from ksieb_torch.functional.single_index import N_LANDMARKS, fit_single_index, fit_straight
from ksieb_torch.functional.sphere import angle_degrees
from ksieb_torch.functional.stein import curvature_direction
from ksieb_torch.inference.sandwich import Sample, meat_of
from ksieb_torch.nn.index_head import SingleIndexHead

SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""


class HeldSums:
    """An arm's sums in any features, while it holds every row that matters."""

    def __init__(self, sample: Sample) -> None:
        self.columns, self.root_weight = sample.columns, sample.weight.sqrt()
        self.reward = sample.columns[-1:]

    def gram(self, features: Tensor) -> Tensor:
        """The weighted Gram matrix over ``[features, y]``, given the features of ``columns``."""
        weighted = self._weighted(features)
        return weighted @ weighted.mT

    def restart(self, head: SingleIndexHead, arm: int, ridge: Tensor) -> None:
        weighted = self._weighted(head.features(arm, self.columns)[:-1])
        head.restart(arm, weighted @ weighted.mT, ridge)
        head.meat[arm] = meat_of(weighted, head.solver.matrix[arm])

    def _weighted(self, features: Tensor) -> Tensor:
        held = features[:, : len(self.root_weight)]
        return torch.cat([held, self.reward]).mul_(self.root_weight)


class CarriedSums(HeldSums):
    """The held rows' sums, plus those of older rows, carried across from the old anchor."""

    def __init__(
        self, head: SingleIndexHead, arm: int, sample: Sample, mean: Tensor, white: Whitening
    ) -> None:
        super().__init__(sample)
        spread = spread_columns(mean, white.inverse, 2 * len(head.gram[arm]) + 256)
        self.columns = torch.cat([sample.columns, spread], 1)
        old_features = head.features(arm, self.columns)[:-1]
        self.carrier, self.old = Carrier(old_features, sample.weight), self._weighted(old_features)
        self.older_rows = head.gram[arm] - self.old @ self.old.mT

    def gram(self, features: Tensor) -> Tensor:
        return super().gram(features) + carried(self.older_rows, self.carrier.transfer(features))

    def restart(self, head: SingleIndexHead, arm: int, ridge: Tensor) -> None:
        features = head.features(arm, self.columns)[:-1]
        head.restart(arm, self.gram(features), ridge)
        transfer, weighted = self.carrier.transfer(features), self._weighted(features)
        novel = (weighted - transfer @ self.old) * (head.solver.matrix[arm, -1] @ weighted)
        head.meat[arm] = carried(head.meat[arm], transfer) + novel @ novel.mT


def refresh_arm(
    head: SingleIndexHead,
    arm: int,
    sample: Sample,
    feature_sums: Tensor,
    starts: list[Tensor],
    straight: bool,
) -> float:
    """Move the arm's anchor to the best direction found from ``starts``, which are in x's units.

    If ``straight``, there is no search: the anchor is the first start, with a constant slope.
    Returns the angle, in degrees, by which the anchor moved.
    """
    population = moments_from_sums(feature_sums)
    white = whitening(population, SHRINKAGE_ROWS / float(feature_sums[0, 0]))
    sums = (
        HeldSums(sample)
        if sample.complete
        else CarriedSums(head, arm, sample, population.mean, white)
    )
    z = white.matrix.mT @ (sums.columns[1:-1] - population.mean[:, None])
    known = torch.stack([head.direction(arm), *starts]) @ white.inverse.mT
    reward_sums = sums.gram(sums.columns[:1])
    reward, mean_weight = moments_from_sums(reward_sums), reward_sums[0, 0] / sample.mass

    def standardised_gram(features: Tensor) -> Tensor:
        gram = sums.gram(features) / mean_weight
        for side in (gram, gram.mT):
            side[-1].addcmul_(side[N_LANDMARKS], reward.mean, value=-1).div_(reward.scale)
        return gram

    if not reward.scale > 0:
        # Any direction will do, but not one made of rounding errors.
        fit = fit_straight(z, None, sample.mass, torch.zeros_like(known[1]), head.bases()[0])
    elif straight:
        fit = fit_straight(z, standardised_gram, sample.mass, known[1], head.bases()[0])
    else:
        curved = curvature_direction(z[:, : len(sample.weight)], sample.columns[-1], sample.weight)
        candidates = torch.cat([known, curved[None]])
        fit = fit_single_index(z, standardised_gram, sample.mass, candidates, head.bases())

    old_anchor = white.inverse @ head.rotation(arm)[:, 0]
    head.move(arm, fit, population.mean, white.matrix, reward.scale[0])
    sums.restart(head, arm, fit.ridge * mean_weight)
    return float(angle_degrees(fit.direction, old_anchor))
