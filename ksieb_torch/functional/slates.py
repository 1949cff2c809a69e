"""Ordered sets of choices: the best in order or, to explore, any set in any order."""

import torch
from torch import Tensor

from ksieb_torch.functional.laws import Scores, draw, shortfall


def best_in_order(scores: Scores, mask: Tensor, k: int) -> Tensor:
    """``[B, k, L]``: each choice's chance of each position, if ties fall in random order."""
    waiting, tied, left, laws = mask != 0, torch.zeros_like(mask), mask[:, :1] * 0, []
    for _ in range(k):
        opens = left == 0
        tied = torch.where(opens, ((shortfall(scores, waiting) == 0) & waiting).to(mask), tied)
        size = tied.sum(-1, keepdim=True)
        waiting, left = waiting & (tied == 0), torch.where(opens, size, left) - 1
        laws.append(tied / size)
    return torch.stack(laws, 1)


def shuffle_chance(mask: Tensor, epsilon: float) -> Tensor:
    """``[B, 1]``. A random slate may begin with the best, so this gives the others ε in all."""
    available = mask.sum(-1, keepdim=True)
    return (epsilon * available / (available - 1).clamp(min=1)).clamp(max=1.0)


def slate_law(best: Tensor, mask: Tensor, epsilon: float) -> Tensor:
    """``[B, k, L]``: the exact chance of each choice at each position."""
    uniform = mask / mask.sum(-1, keepdim=True)
    return torch.lerp(best, uniform[:, None], shuffle_chance(mask, epsilon)[:, None])


def draw_slate(best: Tensor, mask: Tensor, epsilon: float, uniforms: Tensor) -> Tensor:
    """``[B, k]``, for ``uniforms [B, k+1]``."""
    explores, free, arms = uniforms[:, :1] < shuffle_chance(mask, epsilon), mask.clone(), []
    for law, uniform in zip(best.unbind(1), uniforms[:, 1:].unbind(1), strict=True):
        arms.append(draw(free * (explores | (law > 0)), uniform[:, None]))
        free.scatter_(1, arms[-1][:, None], 0.0)
    return torch.stack(arms, 1)
