"""Rewards that are 0 or 1."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import softplus

from ksieb_torch.functional.families.base import ArmEvidence

LEAST_PRECISION = 1e-9
MODE_STEPS = 4
MOST_LOGIT = 12.0
"""A curve is not believed beyond this."""
INTERCEPT_BONUS = 2.5
"""The bonus on an arm's intercept, in its standard errors, for each unit of optimism."""
NOVELTY = 2.0
"""The further bonus of an arm that is untried. Among hundreds, one miss must not end its trial."""
LEAST_INFORMATION = 0.5
"""Half a win, as in Jeffreys' prior. It bounds the bonus, however far apart the arms may be."""
FEWEST_OF_EACH_VALUE = 5
"""A curve waits until the arm has paid each value this often."""


class Binary:
    """Fitted on the logit scale. The link on that scale is still learned."""

    n_values = 2.0
    known_noise = True
    is_least_squares = False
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

    def ucb(self, fitted: Tensor, variance: Tensor, arms: ArmEvidence, optimism: float) -> Tensor:
        """The slopes' variance draws the logit to zero, as averaging the chance over it would."""
        rows, wins = arms.totals[..., None]
        information = (wins * (1 - wins / rows.clamp(min=1))).clamp(min=0)
        information += LEAST_INFORMATION + 1 / arms.between_arms
        averaged = fitted * (1 + optimism * math.pi / 4 * variance).rsqrt()
        return averaged + optimism * (INTERCEPT_BONUS * information.rsqrt() + NOVELTY / (1 + rows))

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return -MOST_LOGIT, MOST_LOGIT

    def units(self, mean: float, spread: float) -> tuple[float, float]:
        return 0.0, 1.0

    def telling_rows(self, totals: NDArray[np.float64]) -> NDArray[np.float64]:
        """Those of the rarer value."""
        rows, wins = totals
        return np.minimum(wins, rows - wins)

    def supports_a_curve(self, totals: NDArray[np.float64]) -> NDArray[np.bool_]:
        # Rounding must not decide.
        return self.telling_rows(totals) + 1e-6 >= FEWEST_OF_EACH_VALUE
