"""SquareCB: inverse gap weighting (Foster and Rakhlin 2020)."""

import math

from torch import Tensor

from ksieb_torch.functional.laws import GREED, Scores, shortfall


def squarecb(scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
    """An arm that falls short by ``gap`` gets ``1 / (L + γ·gap)``, and the best get the rest.

    ``γ`` grows with the rounds by itself, so ``epsilon`` has no part.
    """
    gap = shortfall(scores, mask)
    allowed, best = gap.isfinite().to(gap.dtype), (gap == 0).to(gap.dtype)
    available = allowed.sum(-1, keepdim=True)
    rate = GREED * math.sqrt(rounds + 1) / (scores.spread or 1.0) * available.sqrt()
    others = (allowed - best) / (available + rate * gap)
    return others + best * (1 - others.sum(-1, keepdim=True)) / best.sum(-1, keepdim=True)
