"""Ordered sets of choices. Nothing here makes a tensor of every choice at every position."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.log import EMPTY
from ksieb_torch.exploration.base import TIE, Scores, draw

Challengers = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Takes each choice's gap to the last place, and marks of those behind it and tied for it."""


class BestOrRandom:
    """The best in order, with ties in random order, or to explore any set in any order.

    Of ``K`` allowed choices, a slate is random with the chance ``ε·K/(K - 1)``. A random slate may
    begin with the best, so at the first position the others get ε in all. Places beyond the
    ``K``-th stay empty, and no choice has any chance there.

    Any other slate may give one place, drawn evenly, to a choice from outside the best ``k``.
    ``challengers`` gives each such choice's chance of that.
    """

    def __init__(
        self,
        scores: Scores,
        mask: Tensor,
        k: int,
        epsilon: float,
        challengers: Challengers | None = None,
    ) -> None:
        available = mask.sum(-1, keepdim=True)
        self.n_choices = mask.shape[1]
        self._spare = (0, max(k - self.n_choices, 0))
        self._mask = mask = pad(mask, self._spare)
        self._is_filled = torch.arange(k, device=mask.device) < available
        self._available = available
        self._chance_of_random = (epsilon * available / (available - 1).clamp(min=1)).clamp(max=1.0)
        losses = pad(-scores.ucb, self._spare).masked_fill(mask == 0, math.inf)
        losses, self._order = losses.contiguous().sort()
        self._rank = self._order.argsort()
        self._first, self._end = _ties(losses, k, TIE * scores.spread)
        self._challenges = torch.zeros_like(mask)
        """Each choice's chance at any one place."""
        if challengers:
            first, end = self._first[:, -1:], self._end[:, -1:]
            behind = (mask * (self._rank >= end)).narrow(1, 0, self.n_choices)
            gap = (-scores.ucb - losses.gather(1, first)).where(behind > 0, math.inf)
            tied = (mask * (self._rank >= first)).narrow(1, 0, self.n_choices) - behind
            chances = challengers(gap, behind, tied).where(behind > 0, 0.0)
            self._challenges = pad(chances, self._spare) / k

    def chances(self, arm: Tensor) -> Tensor:
        arm = arm.clamp(min=0)
        rank = self._rank.gather(1, arm)
        is_best = (self._first <= rank) & (rank < self._end)
        challenge = self._challenges.gather(1, arm)
        return self._mixed(is_best.to(self._mask), challenge, self._mask.gather(1, arm))

    def mean(self, values: Tensor) -> Tensor:
        allowed = pad(values, self._spare) * self._mask
        running = pad(allowed.gather(1, self._order).cumsum(1), (1, 0))
        of_best = running.gather(1, self._end) - running.gather(1, self._first)
        of_challengers = (allowed * self._challenges).sum(1, keepdim=True)
        return self._mixed(of_best, of_challengers, allowed.sum(1, keepdim=True))

    def likeliest(self) -> tuple[Tensor, Tensor]:
        is_tied = (self._end - self._first > 1).to(self._mask)
        has_another = (self._available > 1).to(self._mask)
        challenger = self._mixed(0.0, self._challenges.amax(1, keepdim=True), has_another)
        return self._mixed(1.0, 0.0, 1.0), challenger.maximum(
            self._mixed(is_tied, 0.0, has_another)
        )

    def draw(self, uniforms: Tensor) -> Tensor:
        is_random = uniforms[:, :1] < self._chance_of_random
        free = self._mask.clone()
        arms = []
        for end, uniform in zip(self._end.split(1, 1), uniforms[:, 1:].split(1, 1), strict=True):
            # All that rank before this position's ties have been drawn already.
            drawn = draw(free * (is_random | (self._rank < end)), uniform)
            arms.append(drawn.clamp(max=free.shape[1] - 1))
            free.scatter_(1, arms[-1][:, None], 0.0)
        return self._challenged(torch.stack(arms, 1), uniforms[:, :1]).where(self._is_filled, EMPTY)

    def _challenged(self, arm: Tensor, uniform: Tensor) -> Tensor:
        """Past the chance of a random slate, ``uniform`` picks a place and then a challenger."""
        width = (1 - self._chance_of_random) * self._challenges.sum(1, keepdim=True)
        place = ((uniform - self._chance_of_random) / width).where(width > 0, -1.0)
        is_taken = place.floor() == torch.arange(arm.shape[1], device=arm.device)
        return draw(self._challenges, place - place.floor())[:, None].where(is_taken, arm)

    def _mixed(
        self, of_best: Tensor | float, of_challengers: Tensor | float, of_all: Tensor | float
    ) -> Tensor:
        """A mean, from sums over each position's best, the challengers, and all allowed."""
        stays = 1 - self._challenges.sum(1, keepdim=True)
        best = stays * of_best / (self._end - self._first).to(self._mask) + of_challengers
        mixed = torch.lerp(best, of_all / self._available, self._chance_of_random)
        return mixed.where(self._is_filled, 0.0)


class Tabulated(NamedTuple):
    """Chances that are given in full."""

    probs: Tensor
    """``[B, k, L]``, or ``[1, k, L]`` for all rows."""

    @property
    def n_choices(self) -> int:
        return self.probs.shape[2]

    def chances(self, arm: Tensor) -> Tensor:
        return self.probs.expand(len(arm), -1, -1).gather(2, arm[..., None])[..., 0]

    def mean(self, values: Tensor) -> Tensor:
        return torch.einsum("bkl,bl->bk", self.probs, values)

    def likeliest(self) -> tuple[Tensor, Tensor]:
        top = self.probs.topk(min(self.n_choices, 2), 2).values
        return top[..., 0], top[..., -1]


def _ties(losses: Tensor, k: int, tolerance: float) -> tuple[Tensor, Tensor]:
    """``[B, k]``: the ranks from which, and up to which, choices tie for each position."""
    ends = torch.searchsorted(losses, losses[:, :k] + tolerance, right=True)
    first = [torch.zeros_like(ends[:, :1])]
    for position in range(1, k):
        first.append(first[-1].masked_fill(ends.gather(1, first[-1]) <= position, position))
    firsts = torch.cat(first, 1)
    return firsts, ends.gather(1, firsts)
