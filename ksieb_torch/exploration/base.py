"""What an explorer is given, what it gives, and what all explorers share."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

TIE = 1e-9
"""Scores closer than this many reward deviations are equal but for rounding."""


class Standing(NamedTuple):
    """What is known of each arm as a whole, ``[L]``."""

    group: Tensor
    """Arms that cannot be told apart have one number. Any other has 0."""
    margin: Tensor
    """The shortfall that says nothing against an arm within its group."""
    cap: Tensor
    """The most chance that it may get by being ahead, if it has barely been tried."""


class Scores(NamedTuple):
    """What a model thinks of each choice, ``[B, L]``, in the rewards' units from some origin."""

    mean: Tensor
    variance: Tensor
    ucb: Tensor
    """The upper confidence bound, which the greedy choice maximises."""
    spread: float
    """The rewards' standard deviation, or zero where it is not known."""
    standing: Standing | None = None
    memory: float = math.inf
    """The most rows that the model remembers."""

    @classmethod
    def certain(cls, mean: Tensor, spread: float = 0.0) -> "Scores":
        return cls(mean, mean.new_zeros(()).expand_as(mean), mean, spread)

    def boosted(self, boost: Tensor) -> "Scores":
        return self._replace(mean=self.mean + boost, ucb=self.ucb + boost)


class Marginals(Protocol):
    """The exact distribution of the choice at each of ``k`` positions. Results are ``[B, k]``."""

    @property
    def n_choices(self) -> int: ...

    def chances(self, arm: Tensor) -> Tensor:
        """That each position gets its ``arm [B, k]``."""

    def mean(self, values: Tensor) -> Tensor:
        """Of ``values [B, L]``, at the choice that each position gets."""

    def likeliest(self) -> tuple[Tensor, Tensor]:
        """The greatest chance that any choice has, and the next."""


class Slates(Marginals, Protocol):
    """A distribution over ordered sets of ``k`` choices, for each of ``B`` rows."""

    def draw(self, uniforms: Tensor) -> Tensor:
        """``[B, k]``, for ``uniforms [B, k+1]``."""


class Explorer(Protocol):
    """``epsilon`` is the policy's schedule at this moment, after ``rounds`` rows were learned."""

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        """The action distribution ``[B, L]``, which is 0 where ``mask`` is."""

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        """The same for slates of ``k``."""


def shortfall(scores: Scores, mask: Tensor) -> Tensor:
    """How far each choice falls short of the best allowed: 0 for a tie, infinite if masked."""
    ucb = scores.ucb.masked_fill(mask == 0, -math.inf)
    gap = ucb.amax(-1, keepdim=True) - ucb
    return gap.masked_fill_(gap <= TIE * scores.spread, 0.0)


def draw(probs: Tensor, uniforms: Tensor) -> Tensor:
    """One arm ``[B]`` from each row's distribution, for ``uniforms [B, 1]`` in [0, 1)."""
    cumulative = probs.cumsum(-1)
    # Scaling by the row's own total keeps rounding from ever reaching an arm of probability zero.
    return (cumulative <= uniforms * cumulative[..., -1:]).sum(-1)
