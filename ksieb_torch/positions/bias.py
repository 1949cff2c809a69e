"""How much each position of a slate is seen, fitted together with the rewards.

At position ``p`` the mean of ``y`` is ``lift[p] + factor[p]·m``, with ``m`` the mean when shown
first. Rewards of 0 or 1 have no lift. Real ones need it, since their zero may be anywhere.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family, working_response
from ksieb_torch.functional.layout import JUST_Y, REGRESSORS, Y

EFFECTS = 2
"""Each position has a log factor and a lift."""
OWN = slice(None, -EFFECTS)
OF_POSITION = slice(-EFFECTS, None)
"""The parts of a row ``[1, x, prediction, response | by log factor, by lift]``."""
LEAST_SLOPE = 1e-9


class PositionBias(NamedTuple):
    factor: Tensor
    lift: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "PositionBias":
        return cls(torch.ones_like(like), torch.zeros_like(like))

    def at(self, position: Tensor) -> "PositionBias":
        return PositionBias(self.factor[position], self.lift[position])

    def as_if_first(self, y: Tensor) -> Tensor:
        """Its mean is the reward's at the first position."""
        return (y - self.lift) / self.factor


def bias_rows(
    family: Family, shown: PositionBias, x: Tensor, fitted: Tensor, y: Tensor, weight: Tensor
) -> Tensor:
    """The joint model's weighted rows, linearised at the predictions ``fitted [B]``.

    The best choices go first, so a position's effect is confounded with theirs. The arm's line,
    and its prediction as one more column, take that part away.
    """
    response, precision = working_response(family, shown.as_if_first(y), fitted, 0.0, shown.factor)
    slope = family.slope(fitted).clamp(min=LEAST_SLOPE)
    by_factor = family.mean(fitted) / slope
    by_lift = (not family.known_noise) / shown.factor
    response = response + by_factor * shown.factor.log() + by_lift * shown.lift
    last = torch.stack([fitted, response, by_factor, by_lift], 1)
    weight = weight * precision
    return torch.cat([torch.ones_like(x[:, :1]), x, last], 1) * weight.sqrt()[:, None]


class BiasFit(NamedTuple):
    """Of all positions but the first, with each arm's own fit taken out."""

    effects: Tensor
    """``[E]``: each position's log factor and lift in turn."""
    precision: Tensor
    """``[E, E]``, for noise of variance 1."""
    sway: Tensor
    """``[L, d+2, E]``: how each arm's fit on ``[1, x, prediction]`` falls as the effects rise."""


class BiasErrors(NamedTuple):
    """What the positions' own errors add to the error of a reward when shown first."""

    origin: Tensor
    loadings: Tensor
    """``[L, d+2, R]``, on independent errors of variance 1."""

    def at(self, arm: int, x: Tensor, fitted: Tensor) -> Tensor:
        rows = torch.cat([torch.ones_like(x[:, :1]), x - self.origin, fitted[:, None]], 1)
        return rows @ self.loadings[arm]


def fit_bias(own: Tensor, cross: Tensor, ridge: Tensor, prior: Tensor) -> BiasFit:
    """One step of Fisher scoring.

    ``own [L, q, q]`` sums the rows' ``OWN`` parts, and ``cross [L, P, 2, q+2]`` their parts
    ``OF_POSITION`` times the whole. ``ridge [q-1]`` and ``prior [2]`` are ridges on the two.
    """
    cross = cross[:, 1:]
    system = own[:, REGRESSORS, REGRESSORS].clone()
    system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10).add_(ridge)
    mixed = cross[..., OWN].flatten(1, 2)
    known = torch.cat([mixed[..., REGRESSORS].mT, own[:, REGRESSORS, JUST_Y]], 2)
    solved = torch.linalg.solve_ex(system, known).result
    explained = (mixed[..., REGRESSORS] @ solved).sum(0)
    alone = torch.block_diag(*(cross[..., OF_POSITION].sum(0) * (1 + 1e-10) + prior.diag()))
    target = mixed[..., Y].sum(0) - explained[:, Y]
    precision = alone - explained[:, REGRESSORS]
    effects = torch.linalg.solve_ex(precision, target).result
    return BiasFit(effects, precision, solved[..., REGRESSORS])
