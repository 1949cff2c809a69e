"""SquareCB: inverse gap weighting (Foster and Rakhlin 2020)."""

import math
from dataclasses import dataclass

from torch import Tensor

from ksieb_torch.exploration.base import Scores, Slates, shortfall
from ksieb_torch.exploration.slates import BestOrRandom

GREED = 10.0


@dataclass(frozen=True)
class SquareCB:
    """An arm that falls short by ``gap`` reward deviations gets ``1/(L + γ·gap)``.

    The best get the rest. ``γ = GREED·√(L·t)`` grows by itself, so only slates need ``epsilon``.
    """

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        gap = shortfall(scores, mask)
        best = (gap == 0).to(gap.dtype)
        others = (mask - best) * inverse_gaps(gap, mask, scores.spread, GREED, rounds)
        return others + best * (1 - others.sum(-1, keepdim=True)) / best.sum(-1, keepdim=True)

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        return BestOrRandom(scores, mask, k, epsilon)


def inverse_gaps(gap: Tensor, mask: Tensor, spread: float, greed: float, rounds: float) -> Tensor:
    """``1/(L + γ·gap/spread)``, with ``γ = greed·√(L·t)``."""
    available = mask.sum(-1, keepdim=True)
    rate = greed * math.sqrt(rounds + 1) / (spread or 1.0) * available.sqrt()
    return 1 / (available + rate * gap)
