"""The default explorer, which explores where it can matter."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ksieb_torch.exploration.base import TIE, Scores, Slates
from ksieb_torch.exploration.slates import BestOrRandom
from ksieb_torch.exploration.squarecb import inverse_gaps

GREED = 150.0
WHOLE = 1 - 1e-9
"""Caps that add up to 1 must do so however they are rounded."""


@dataclass(frozen=True)
class Auto:
    """SquareCB with a steep ``γ``, since the scores' optimism does most of the exploring.

    That alone would starve whichever of two equal arms was unlucky, and its intervals would miss.
    So arms like the leader share evenly with it, which also gives them the same days and nights.
    A barely tried arm that is ahead gets only its cap, and the lead passes to the next.
    """

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        cap = scores.standing.cap.expand_as(mask) if scores.standing else torch.ones_like(mask)
        ucb = scores.ucb.masked_fill(mask == 0, -math.inf)
        gap = _leading_score(ucb, cap, mask) - ucb
        tie = TIE * scores.spread
        leads = (gap.abs() <= tie).to(mask)
        capped = cap * (gap < -tie)
        far, close = _behind(scores, mask, rounds, gap, mask * (gap > tie), leads)
        sharing = leads + close
        rest = sharing * (1 - capped.sum(-1, keepdim=True)) / sharing.sum(-1, keepdim=True)
        return far + (1 - far.sum(-1, keepdim=True)) * (capped + rest)

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        # Random slates tell positions apart, and give the best a chance at each other's.
        challengers = partial(_challengers, scores, mask, rounds)
        return BestOrRandom(scores, mask, k, epsilon * (k > 1), challengers)


def _leading_score(ucb: Tensor, cap: Tensor, mask: Tensor) -> Tensor:
    """That of the choice at which the caps, from the best down, add up to 1; or else the last."""
    ordered, order = ucb.sort(descending=True)
    n_capped = (cap.gather(-1, order).cumsum(-1) < WHOLE).sum(-1, keepdim=True)
    last = (mask.sum(-1, keepdim=True).long() - 1).clamp(min=0)
    return ordered.gather(-1, n_capped.minimum(last))


def _behind(
    scores: Scores, mask: Tensor, rounds: int, gap: Tensor, behind: Tensor, leads: Tensor
) -> tuple[Tensor, Tensor]:
    """The chances of the choices that are far ``behind``, and marks of those that are close."""
    close = torch.zeros_like(behind)
    if scores.standing:
        group, margin, _ = scores.standing
        is_alike = (group > 0) & (group == (group * leads).amax(-1, keepdim=True))
        close = behind * is_alike * (gap <= margin)
    rounds_known = min(rounds, scores.memory)
    by_gap = inverse_gaps(gap.clamp(min=0), mask, scores.spread, GREED, rounds_known)
    return (behind - close) * by_gap, close


def _challengers(
    scores: Scores, mask: Tensor, rounds: int, gap: Tensor, behind: Tensor, leads: Tensor
) -> Tensor:
    far, close = _behind(scores, mask, rounds, gap, behind, leads)
    return far + close * (1 - far.sum(-1, keepdim=True)) / (leads + close).sum(-1, keepdim=True)
