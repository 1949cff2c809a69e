"""The ε-greedy law and draws from it."""

import torch
from torch import Tensor


def epsilon_greedy(
    scores: Tensor, mask: Tensor | None, epsilon: float, tolerance: Tensor
) -> Tensor:
    """Probabilities ``[B, L]``: ``1 - ε`` for the best arm, and ``ε`` split among the others.

    Arms within ``tolerance`` of the best take the best arm's place with equal chances.
    """
    if mask is None:
        others = scores.shape[-1] - 1
        explore = epsilon / others if others else 0.0
        best = (scores >= scores.amax(-1, keepdim=True).sub_(tolerance)).to(scores.dtype)
        return best.div_(best.sum(-1, keepdim=True)).mul_(1 - explore * (others + 1)).add_(explore)

    scores = scores.masked_fill(~mask, -torch.inf)
    best = (scores >= scores.amax(-1, keepdim=True).sub_(tolerance)).to(scores.dtype)
    available = mask.sum(-1, keepdim=True, dtype=scores.dtype)
    share = torch.where(available > 1, epsilon / (available - 1), 0.0)
    return (best / best.sum(-1, keepdim=True) * (1 - share * available) + share) * mask


def draw(probs: Tensor, uniforms: Tensor) -> Tensor:
    """One arm ``[B, 1]`` from each row's law, for ``uniforms [B, 1]`` in [0, 1)."""
    cumulative = probs.cumsum(-1)
    # Scaling by the row's own total keeps rounding from ever reaching an arm of probability zero.
    threshold = uniforms * cumulative.narrow(-1, probs.shape[-1] - 1, 1)
    return (cumulative <= threshold).sum(-1, keepdim=True)
