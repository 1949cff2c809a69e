"""The ε-greedy law."""

from torch import Tensor

from ksieb_torch.functional.laws import Scores, shortfall


def epsilon_greedy(scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
    """``1 - ε`` for the best arm, and ``ε`` split among the others, up to the uniform law."""
    return _law(scores, mask, epsilon, stops_at_uniform=True)


def as_printed(scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
    """The paper's, under which a large ε favours the worse arms."""
    return _law(scores, mask, epsilon, stops_at_uniform=False)


def _law(scores: Scores, mask: Tensor | None, epsilon: float, stops_at_uniform: bool) -> Tensor:
    """Ties take turns at being best."""
    best = (shortfall(scores, mask) == 0).to(scores.value.dtype)
    allowed = best.new_ones(best.shape[-1]) if mask is None else mask
    available = allowed.sum(-1, keepdim=True)
    share = epsilon / (available - 1).clamp(min=1)
    if stops_at_uniform:
        share = share.minimum(1 / available)
    return (best * ((1 - share * available) / best.sum(-1, keepdim=True)) + share) * allowed
