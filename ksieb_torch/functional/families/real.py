"""Rewards that may be any number."""

import torch
from torch import Tensor

from ksieb_torch.functional.families.base import Doubt

LEVEL_DOUBT = 4.0
"""An arm's level gets this many times the optimism of its slopes, lest bad luck shut it out."""


class Real:
    """Least squares, with noise of unknown size. ``guess`` is in variances of the reward."""

    two_valued = False
    guess = (1.0, 1.0, 1.0)

    def mean(self, fitted: Tensor) -> Tensor:
        return fitted

    def slope(self, fitted: Tensor) -> Tensor:
        return torch.ones_like(fitted)

    def fitted(self, mean: Tensor) -> Tensor:
        return mean

    def linearise(self, fitted: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(y), y

    def information(self, fitted: Tensor, factor: Tensor) -> Tensor:
        return factor.square()

    def mode(self, fitted: Tensor, variance: Tensor, y: Tensor) -> Tensor:
        return fitted

    def deviance(self, fitted: Tensor, y: Tensor) -> Tensor:
        return (y - fitted).square()

    def hope(self, fitted: Tensor, variance: Tensor, doubt: Doubt, optimism: float) -> Tensor:
        level = (doubt.noise / (1 + doubt.totals[0, :, None])).sqrt()
        return fitted + optimism * (variance.sqrt() + LEVEL_DOUBT * level)
