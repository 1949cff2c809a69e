"""Rewards that are 0 or 1."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ksieb_torch.functional.families.base import Doubt

LEAST_PRECISION = 1e-9
MODE_STEPS = 4
MOST_LOGIT = 12.0
"""A curve is not believed beyond this."""
LEVEL_DOUBT = 2.5
"""The bonus on an arm's level, in its standard errors, for each unit of optimism."""
NOVELTY = 2.0
"""The further bonus of an arm that is untried. Among hundreds, one miss must not end its trial."""
LEAST_INFORMATION = 0.5
"""Half a win, as in Jeffreys' prior. It bounds the bonus, however far apart the arms may be."""


class Binary:
    """Fitted on the logit scale. The link on that scale is still learned."""

    two_valued = True
    guess = (1.0, 4.0, 4.0)

    def mean(self, fitted: Tensor) -> Tensor:
        return fitted.sigmoid()

    def slope(self, fitted: Tensor) -> Tensor:
        return fitted.sigmoid() * (-fitted).sigmoid()

    def fitted(self, mean: Tensor) -> Tensor:
        return mean.logit(1e-3)

    def linearise(self, fitted: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        p = fitted.sigmoid()
        precision = (p - p * p).clamp_(min=LEAST_PRECISION)
        return precision, torch.addcdiv(fitted, y - p, precision)

    def information(self, fitted: Tensor, factor: Tensor) -> Tensor:
        miss = (-fitted).sigmoid().clamp(min=LEAST_PRECISION)
        return factor * miss / (miss + (1 - factor).clamp(min=0) * (1 - miss))

    def mode(self, fitted: Tensor, variance: Tensor, y: Tensor) -> Tensor:
        """The root of ``η = fitted + variance·(y - p(η))``, so that a surprise cannot overshoot."""
        # Newton's method is monotone from between the root and the sigmoid's inflection at zero.
        most = torch.addcmul(fitted, variance, y)
        mode = torch.minimum((most - variance).clamp_(min=0), most)
        for _ in range(MODE_STEPS):
            p = mode.sigmoid()
            pulled = variance * p
            mode = torch.addcdiv(mode, most - pulled - mode, 1 + pulled - pulled * p)
        return mode

    def deviance(self, fitted: Tensor, y: Tensor) -> Tensor:
        return 2 * (softplus(fitted) - y * fitted)

    def hope(self, fitted: Tensor, variance: Tensor, doubt: Doubt, optimism: float) -> Tensor:
        """Doubt about the slopes draws the logit to zero, as averaging the chance over it would."""
        rows, wins = doubt.totals[..., None]
        information = (wins * (1 - wins / rows.clamp(min=1))).clamp(min=0)
        information += LEAST_INFORMATION + 1 / doubt.apart
        averaged = fitted * (1 + optimism * math.pi / 4 * variance).rsqrt()
        return averaged + optimism * (LEVEL_DOUBT * information.rsqrt() + NOVELTY / (1 + rows))
