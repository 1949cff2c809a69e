"""How much each position of a slate is seen.

At position ``p`` the mean of ``y`` is ``lift[p] + factor[p]·m``, with ``m`` the mean when shown
first. Rewards of 0 or 1 have no lift. Real ones need it, since their zero may be anywhere.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family, working_response
from ksieb_torch.functional.tensors import reciprocal_or_zero

EFFECTS = 2
"""Each position has a log factor and a lift."""
OWN = slice(None, -EFFECTS)
OF_POSITION = slice(-EFFECTS, None)
"""The parts of a row ``[1, x, prediction, response | by log factor, by lift]``."""
LEAST_SLOPE = 1e-9
BENDS = 3


class PositionBias(NamedTuple):
    factor: Tensor
    lift: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "PositionBias":
        return cls(torch.ones_like(like), torch.zeros_like(like))

    def at(self, position: Tensor) -> "PositionBias":
        return PositionBias(self.factor[position], self.lift[position])

    def as_shown(self, y: Tensor, position: Tensor) -> Tensor:
        """From the mean when shown first. A position past the last that is known counts as that."""
        shown = self.at(position.clamp(max=len(self.factor) - 1))
        return shown.lift + shown.factor * y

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


class Bends(NamedTuple):
    """Taylor's first terms in a fitted value. One unit bends the slope by its own size."""

    centre: Tensor
    scale: Tensor
    """Three deviations, over which that happens."""

    @classmethod
    def about(cls, fitted: Tensor, weight: Tensor) -> "Bends":
        weight = weight.expand_as(fitted)
        share = weight * reciprocal_or_zero(weight.sum())
        centre = (share * fitted).sum()
        return cls(centre, 3 * (share * (fitted - centre).square()).sum().sqrt())

    def columns(self, fitted: Tensor) -> Tensor:
        """``[..., BENDS]``. They level off where few rows are."""
        z = ((fitted - self.centre) * reciprocal_or_zero(self.scale)).clamp(-2, 2)
        return self.scale * torch.stack([z, z**2 / 2, z**3 / 6], -1)

    def curvatures(self, fitted: Tensor) -> Tensor:
        """The second derivatives of those."""
        inverse = reciprocal_or_zero(self.scale)
        z = ((fitted - self.centre) * inverse).clamp(-2, 2)
        return inverse * torch.stack([0 * z, torch.ones_like(z), z], -1)


class BiasErrors(NamedTuple):
    """What the positions' own errors add to the error of a reward when shown first."""

    origin: Tensor
    loadings: Tensor
    """``[L, m, R]``: of ``[1, x, prediction, bends]``, on independent errors of variance 1."""
    bends: Bends | None

    def at(self, arm: int, x: Tensor, fitted: Tensor) -> Tensor:
        columns = [torch.ones_like(x[:, :1]), x - self.origin, fitted[:, None]]
        columns += [self.bends.columns(fitted)] if self.bends else []
        return torch.cat(columns, 1) @ self.loadings[arm]
