"""Refitting one arm of the default: a new anchor, and the head's sums in its features."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.inputs import from_host
from ksieb_torch.functional.moments import Moments, moments_from_sums, whitening
from ksieb_torch.functional.single_index import (
    N_LANDMARKS,
    GramOf,
    IndexFit,
    fit_single_index,
    link_ridges,
)
from ksieb_torch.functional.sphere import frame, unit
from ksieb_torch.functional.stein import curvature_directions
from ksieb_torch.inference.sandwich import Sample, meat_of
from ksieb_torch.nn.index_head import SingleIndexHead, anchor_matrix

SHRINKAGE_ROWS = 10.0
"""Whitening adds this over the number of rows to the correlation matrix's diagonal."""


class Carrier(NamedTuple):
    """Carries sums over an arm's old features across to new ones, without the rows.

    Regressing new features on old ones over the held rows gives ``j_new ≈ j_old @ T``. Every sum
    ``S`` over all the rows, held or not, then becomes ``TᵀST``. The rewards' noise takes no part in
    ``T``, so a few thousand held rows can carry millions.
    """

    rows: Tensor
    regress: Tensor

    @classmethod
    def of(cls, head: SingleIndexHead, arm: int, sample: Sample, spread: Tensor) -> "Carrier":
        # Faint extra rows settle T where the held rows do not reach but older ones did.
        faint = 1e-4 * sample.weight.sum() / len(spread)
        rows = torch.cat([sample.rows, spread])
        weight = torch.cat([sample.weight, faint.expand(len(spread))])[:, None]
        old = head.features(arm, rows)[:, :-1]
        gram = old.mT @ (weight * old)
        ridge = torch.diag(1e-10 * gram.diagonal() + 1e-16 * weight.sum())
        return cls(rows, torch.linalg.solve(gram + ridge, (weight * old).mT))

    def carry(self, sums: Tensor, features: Tensor) -> Tensor:
        """``sums`` over ``[j_old, y]`` as sums over ``[features, y]``."""
        moved = self.regress @ features
        transfer = pad(moved, (0, 1, 0, 1))
        transfer[..., -1, -1] = 1.0
        return transfer.mT @ sums @ transfer


def refresh_arm(
    head: SingleIndexHead, arm: int, sample: Sample, feature_sums: Tensor, starts: list[Tensor]
) -> None:
    """Move the arm's anchor to the best direction found from ``starts``, which are in x's units."""
    population = moments_from_sums(feature_sums)
    white = whitening(population, SHRINKAGE_ROWS / float(feature_sums[0, 0]))
    z_held = (sample.rows[:, 1:-1] - population.mean) @ white.matrix
    if sample.complete:
        carrier, z = None, z_held
        ends = sample.rows[:, [0, -1]]
        reward_sums = ends.mT @ (sample.weight[:, None] * ends)
    else:
        spread = _spread_rows(population, white.inverse, len(head.gram[arm]))
        carrier = Carrier.of(head, arm, sample, spread)
        z = (carrier.rows[:, 1:-1] - population.mean) @ white.matrix
        reward_sums = head.gram[arm][[N_LANDMARKS, -1]][:, [N_LANDMARKS, -1]]
    reward = moments_from_sums(reward_sums)
    reward_scale = reward.scale[0]
    mean_weight = reward_sums[0, 0] / sample.mass
    old_gram, old_meat = head.gram[arm].clone(), head.meat[arm].clone()

    if reward_scale > 0:
        candidates = torch.cat(
            [
                torch.stack([*starts, head.direction(arm)]) @ white.inverse.mT,
                curvature_directions(z_held, sample.rows[:, -1], sample.weight),
            ]
        )
        gram_of = _standardised_grams(sample, carrier, old_gram, reward, mean_weight)
        fit = fit_single_index(z, gram_of, sample.mass, candidates, head.basis(arm))
    else:
        fit = _straight_fit(z)

    rotation = white.matrix @ frame(fit.direction)
    head.move(arm, anchor_matrix(population.mean, rotation), fit.slope, reward_scale)
    if carrier is None:
        weighted = head.features(arm, sample.rows) * sample.weight.sqrt()[:, None]
        head.restart(arm, weighted.mT @ weighted, fit.ridge * mean_weight)
        head.meat[arm] = meat_of(weighted, head.solver.matrix[arm])
    else:
        features = head.features(arm, carrier.rows)[:, :-1]
        head.restart(arm, carrier.carry(old_gram, features), fit.ridge * mean_weight)
        head.meat[arm] = carrier.carry(old_meat, features)


def _standardised_grams(
    sample: Sample, carrier: Carrier | None, old_gram: Tensor, reward: Moments, mean_weight: Tensor
) -> GramOf:
    """Gram matrices for a standardised reward and weights of mean one."""
    if carrier is not None:
        standardise = torch.eye(len(old_gram), dtype=old_gram.dtype, device=old_gram.device)
        standardise[N_LANDMARKS, -1] = -reward.mean[0]
        standardise[:, -1] /= reward.scale
        return partial(carrier.carry, standardise.mT @ old_gram @ standardise / mean_weight)

    y = (sample.rows[:, -1:] - reward.mean) / reward.scale
    root_weight = (sample.weight / mean_weight).sqrt()[:, None]

    def gram_of(features: Tensor) -> Tensor:
        weighted = torch.cat([features, y.expand(*features.shape[:-1], 1)], -1).mul_(root_weight)
        return weighted.mT @ weighted

    return gram_of


def _spread_rows(population: Moments, unwhiten: Tensor, n_features: int) -> Tensor:
    """Fixed rows ``[1, x, 0]``, twice as spread out as the real ones."""
    normal = np.random.default_rng(0).standard_normal((2 * n_features + 256, len(unwhiten)))
    x = population.mean + 2 * from_host(normal, unwhiten.device) @ unwhiten
    return pad(pad(x, (1, 0), value=1.0), (0, 1))


def _straight_fit(z: Tensor) -> IndexFit:
    """For an arm whose rewards are all equal: features that span a plain linear model."""
    n_features = z.shape[-1]
    slope = z.new_zeros(N_LANDMARKS + 2)
    slope[N_LANDMARKS] = 1.0
    ridge = pad(link_ridges(z.device)[-1], (0, n_features - 1), value=float(n_features))
    return IndexFit(unit(z.new_zeros(n_features)), slope, ridge)
