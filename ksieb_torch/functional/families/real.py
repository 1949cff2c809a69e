"""Rewards that may be any number."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.families.base import ArmEvidence

INTERCEPT_BONUS = 4.0
"""An arm's intercept gets this many times the slopes' optimism, lest bad luck shut it out."""


class Real:
    """Least squares, with noise of unknown size. ``guess`` is in variances of the reward."""

    n_values = np.inf
    known_noise = False
    is_least_squares = True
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

    def ucb(self, fitted: Tensor, variance: Tensor, arms: ArmEvidence, optimism: float) -> Tensor:
        intercept_error = (arms.noise / (1 + arms.totals[0, :, None])).sqrt()
        return fitted + optimism * (variance.sqrt() + INTERCEPT_BONUS * intercept_error)

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return least, most

    def units(self, mean: float, spread: float) -> tuple[float, float]:
        return mean, spread

    def telling_rows(self, totals: NDArray[np.float64]) -> NDArray[np.float64]:
        return totals[0]

    def supports_a_curve(self, totals: NDArray[np.float64]) -> NDArray[np.bool_]:
        return np.ones(totals.shape[1], bool)
