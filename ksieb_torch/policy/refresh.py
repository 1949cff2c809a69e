"""Refitting one arm of the default: a new anchor, and the head's sums in its features."""

import torch
from torch import Tensor

from ksieb_torch.functional.carrier import Carrier, carried, spread_columns
from ksieb_torch.functional.moments import Moments, Whitening, moments_from_sums, whitening
from ksieb_torch.functional.single_index import N_LANDMARKS, GramOf, IndexFit, fit_single_index
from ksieb_torch.functional.stein import curvature_direction
from ksieb_torch.inference.sandwich import Sample, meat_of
from ksieb_torch.nn.index_head import SingleIndexHead

SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""


class FromHeldRows:
    """The arm's sums, while it holds every row that matters."""

    def __init__(self, sample: Sample) -> None:
        self.columns, self.weight = sample.columns, sample.weight
        ends = self.columns[[0, -1]]
        self.reward_sums = (ends * self.weight) @ ends.mT

    def standardised(self, reward: Moments, mean_weight: Tensor) -> GramOf:
        y = (self.columns[-1:] - reward.mean) / reward.scale
        root_weight = (self.weight / mean_weight).sqrt()

        def gram_of(features: Tensor) -> Tensor:
            weighted = torch.cat([features, y.expand(*features.shape[:-2], 1, -1)], -2)
            return weighted.mul_(root_weight) @ weighted.mT

        return gram_of

    def restart(self, head: SingleIndexHead, arm: int, ridge: Tensor) -> None:
        weighted = head.features(arm, self.columns).mul_(self.weight.sqrt())
        head.restart(arm, weighted @ weighted.mT, ridge)
        head.meat[arm] = meat_of(weighted, head.solver.matrix[arm])


class FromOldSums:
    """The arm's sums over a long stream, carried across from its old anchor."""

    def __init__(
        self, head: SingleIndexHead, arm: int, sample: Sample, mean: Tensor, white: Whitening
    ) -> None:
        self.gram = head.gram[arm].clone()
        spread = spread_columns(mean, white.inverse, 2 * len(self.gram) + 256)
        self.columns = torch.cat([sample.columns, spread], 1)
        self.carrier = Carrier(head.features(arm, self.columns)[:-1], sample.weight)
        self.reward_sums = self.gram[[N_LANDMARKS, -1]][:, [N_LANDMARKS, -1]]

    def standardised(self, reward: Moments, mean_weight: Tensor) -> GramOf:
        standardise = torch.eye(len(self.gram), dtype=self.gram.dtype, device=self.gram.device)
        standardise[-1, N_LANDMARKS] = -reward.mean[0]
        standardise[-1] /= reward.scale
        gram = carried(self.gram, standardise) / mean_weight
        return lambda features: carried(gram, self.carrier.transfer(features))

    def restart(self, head: SingleIndexHead, arm: int, ridge: Tensor) -> None:
        transfer = self.carrier.transfer(head.features(arm, self.columns)[:-1])
        head.restart(arm, carried(self.gram, transfer), ridge)
        head.meat[arm] = carried(head.meat[arm], transfer)


def refresh_arm(
    head: SingleIndexHead, arm: int, sample: Sample, feature_sums: Tensor, starts: list[Tensor]
) -> None:
    """Move the arm's anchor to the best direction found from ``starts``, which are in x's units."""
    population = moments_from_sums(feature_sums)
    white = whitening(population, SHRINKAGE_ROWS / float(feature_sums[0, 0]))
    source = (
        FromHeldRows(sample)
        if sample.complete
        else FromOldSums(head, arm, sample, population.mean, white)
    )
    z = white.matrix.mT @ (source.columns[1:-1] - population.mean[:, None])
    reward = moments_from_sums(source.reward_sums)
    mean_weight = source.reward_sums[0, 0] / sample.mass

    if reward.scale > 0:
        known = torch.stack([head.direction(arm), *starts]) @ white.inverse.mT
        curved = curvature_direction(z[:, : len(sample.weight)], sample.columns[-1], sample.weight)
        gram_of = source.standardised(reward, mean_weight)
        candidates = torch.cat([known, curved[None]])
        fit = fit_single_index(z, gram_of, sample.mass, candidates, head.bases())
    else:
        fit = IndexFit.straight(z, head.bases()[0])

    head.move(arm, fit, population.mean, white.matrix, reward.scale[0])
    source.restart(head, arm, fit.ridge * mean_weight)
