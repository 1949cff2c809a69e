"""What an explorer is, and what all of them share."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

TIE = 1e-9
"""Scores closer than this many reward deviations are equal but for rounding."""


class Scores(NamedTuple):
    """What a model thinks of each choice."""

    value: Tensor
    """``[B, L]``: the expected reward plus a bonus for doubt; the greedy choice maximises it."""
    spread: float
    """The rewards' standard deviation, or zero where it is not known."""


class Explorer(Protocol):
    def __call__(self, scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
        """Probabilities ``[B, L]`` that sum to 1, and are 0 where ``mask`` is.

        ``epsilon`` is the policy's schedule at this moment, after ``rounds`` rows were learned.
        """


def shortfall(scores: Scores, mask: Tensor | None) -> Tensor:
    """How far each choice falls short of the best allowed: 0 for a tie, infinite if masked."""
    value = scores.value if mask is None else scores.value.masked_fill(mask == 0, -math.inf)
    gap = value.amax(-1, keepdim=True) - value
    return gap.masked_fill_(gap <= TIE * scores.spread, 0.0)


def draw(probs: Tensor, uniforms: Tensor) -> Tensor:
    """One arm ``[B]`` from each row's law, for ``uniforms [B, 1]`` in [0, 1)."""
    cumulative = probs.cumsum(-1)
    # Scaling by the row's own total keeps rounding from ever reaching an arm of probability zero.
    return (cumulative <= uniforms * cumulative[:, -1:]).sum(-1)
