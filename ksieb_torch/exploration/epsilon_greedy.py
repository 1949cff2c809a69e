"""The ε-greedy law."""

from torch import Tensor

from ksieb_torch.exploration.base import Scores, shortfall


def epsilon_greedy(scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
    """``1 - ε`` for the best arm, and ``ε`` split among the others. Ties take turns at best."""
    best = (shortfall(scores, mask) == 0).to(scores.value.dtype)
    allowed = best.new_ones(best.shape[-1]) if mask is None else mask
    available = allowed.sum(-1, keepdim=True)
    share = epsilon / (available - 1).clamp(min=1)
    return (best * ((1 - share * available) / best.sum(-1, keepdim=True)) + share) * allowed
