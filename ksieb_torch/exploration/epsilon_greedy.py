"""ε-greedy."""

from dataclasses import dataclass

from torch import Tensor

from ksieb_torch.exploration.base import Scores, Slates, shortfall
from ksieb_torch.exploration.slates import BestOrRandom


@dataclass(frozen=True)
class EpsilonGreedy:
    """``1 - ε`` for the best arm, and ``ε`` split among the others. Ties share the best's place."""

    stops_at_uniform: bool = True
    """The paper's does not, so under it a large ε favours the worse arms."""

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        best = (shortfall(scores, mask) == 0).to(mask.dtype)
        available = mask.sum(-1, keepdim=True)
        share = epsilon / (available - 1).clamp(min=1)
        if self.stops_at_uniform:
            share = share.minimum(1 / available)
        return (best * ((1 - share * available) / best.sum(-1, keepdim=True)) + share) * mask

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        return BestOrRandom(scores, mask, k, epsilon)
