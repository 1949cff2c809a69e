"""Ordered sets of choices: the best in order or, to explore, any set in any order."""

import torch
from torch import Tensor

from ksieb_torch.exploration.base import Scores, draw, shortfall


class BestOrRandom:
    """Of ``K`` allowed choices, a slate is random with the chance ``ε·K/(K - 1)``.

    A random slate may begin with the best, so at the first position the others get ε in all.
    """

    def __init__(self, scores: Scores, mask: Tensor, k: int, epsilon: float) -> None:
        available = mask.sum(-1, keepdim=True)
        self._mask = mask
        self._best = _best_in_order(scores, mask, k)
        self._chance_of_random = (epsilon * available / (available - 1).clamp(min=1)).clamp(max=1.0)

    def probs(self) -> Tensor:
        uniform = self._mask / self._mask.sum(-1, keepdim=True)
        return torch.lerp(self._best, uniform[:, None], self._chance_of_random[:, None])

    def draw(self, uniforms: Tensor) -> Tensor:
        is_random = uniforms[:, :1] < self._chance_of_random
        free = self._mask.clone()
        arms = []
        for best, uniform in zip(self._best.unbind(1), uniforms[:, 1:].unbind(1), strict=True):
            arms.append(draw(free * (is_random | (best > 0)), uniform[:, None]))
            free.scatter_(1, arms[-1][:, None], 0.0)
        return torch.stack(arms, 1)


def _best_in_order(scores: Scores, mask: Tensor, k: int) -> Tensor:
    """``[B, k, L]``: each choice's chance of each position, if ties fall in random order."""
    waiting = mask != 0
    tied = torch.zeros_like(mask)
    left = mask[:, :1] * 0
    positions = []
    for _ in range(k):
        opens = left == 0
        tied = torch.where(opens, ((shortfall(scores, waiting) == 0) & waiting).to(mask), tied)
        size = tied.sum(-1, keepdim=True)
        waiting = waiting & (tied == 0)
        left = torch.where(opens, size, left) - 1
        positions.append(tied / size)
    return torch.stack(positions, 1)
