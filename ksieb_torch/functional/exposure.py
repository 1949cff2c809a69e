"""How much each position of a slate is seen, fitted together with the rewards.

At position ``p`` the mean of ``y`` is ``lift[p] + factor[p]·m``, with ``m`` the mean when shown
first. Rewards of 0 or 1 have no lift. Real ones need it, since their zero may be anywhere.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family
from ksieb_torch.functional.layout import JUST_Y, REGRESSORS, Y

EFFECTS = 2
"""Each position has a log factor and a lift."""
OWN, OF_POSITION = slice(None, -EFFECTS), slice(-EFFECTS, None)
"""The parts of a row ``[1, x, prediction, response | by log factor, by lift]``."""
LEAST_SLOPE = 1e-9


class Exposure(NamedTuple):
    factor: Tensor
    lift: Tensor

    def at(self, position: Tensor) -> "Exposure":
        return Exposure(self.factor[position], self.lift[position])

    def as_if_first(self, y: Tensor) -> Tensor:
        """Its mean is the reward's at the first position."""
        return (y - self.lift) / self.factor


def exposure_rows(
    family: Family, shown: Exposure, x: Tensor, fitted: Tensor, y: Tensor, weight: Tensor
) -> Tensor:
    """The joint model's weighted rows, linearised at the predictions ``fitted [B]``.

    The best choices go first, so a position's effect is confounded with theirs. The arm's line,
    and its prediction as one more column, take that part away.
    """
    precision, response = family.linearise(fitted, shown.as_if_first(y))
    slope = family.slope(fitted).clamp(min=LEAST_SLOPE)
    by_factor, by_lift = family.mean(fitted) / slope, (not family.two_valued) / shown.factor
    response = response + by_factor * shown.factor.log() + by_lift * shown.lift
    last = torch.stack([fitted, response, by_factor, by_lift], 1)
    weight = weight * precision * family.information(fitted, shown.factor)
    return torch.cat([torch.ones_like(x[:, :1]), x, last], 1) * weight.sqrt()[:, None]


class ExposureFit(NamedTuple):
    """Of all positions but the first, with each arm's own fit taken out."""

    effects: Tensor
    """``[E]``: each position's log factor and lift in turn."""
    precision: Tensor
    """``[E, E]``, for noise of variance 1."""
    sway: Tensor
    """``[L, d+2, E]``: how each arm's fit on ``[1, x, prediction]`` falls as the effects rise."""


class ExposureErrors(NamedTuple):
    """What doubt about the positions adds to the error of a reward when shown first."""

    origin: Tensor
    loadings: Tensor
    """``[L, d+2, R]``, on independent errors of variance 1."""

    def at(self, arm: int, x: Tensor, fitted: Tensor) -> Tensor:
        rows = torch.cat([torch.ones_like(x[:, :1]), x - self.origin, fitted[:, None]], 1)
        return rows @ self.loadings[arm]


def fit_exposure(own: Tensor, cross: Tensor, ridge: Tensor, prior: Tensor) -> ExposureFit:
    """One step of Fisher scoring.

    ``own [L, q, q]`` sums the rows' ``OWN`` parts, and ``cross [L, P, 2, q+2]`` their parts
    ``OF_POSITION`` times the whole. ``ridge [q-1]`` and ``prior [2]`` are ridges on the two.
    """
    cross, system = cross[:, 1:], own[:, REGRESSORS, REGRESSORS].clone()
    system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10).add_(ridge)
    mixed = cross[..., OWN].flatten(1, 2)
    known = torch.cat([mixed[..., REGRESSORS].mT, own[:, REGRESSORS, JUST_Y]], 2)
    solved = torch.linalg.solve_ex(system, known).result
    explained = (mixed[..., REGRESSORS] @ solved).sum(0)
    alone = torch.block_diag(*(cross[..., OF_POSITION].sum(0) * (1 + 1e-10) + prior.diag()))
    target, precision = mixed[..., Y].sum(0) - explained[:, Y], alone - explained[:, REGRESSORS]
    effects = torch.linalg.solve_ex(precision, target).result
    return ExposureFit(effects, precision, solved[..., REGRESSORS])
