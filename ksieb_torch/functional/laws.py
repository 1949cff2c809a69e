"""What every law over choices is made of: scores, ties and draws."""

import math
from typing import NamedTuple

from torch import Tensor

TIE = 1e-9
"""Scores closer than this many reward deviations are equal but for rounding."""
GREED = 10.0
"""SquareCB's rate is this times ``sqrt(arms · rounds)``, for rewards in standard deviations."""


class Scores(NamedTuple):
    """What a model thinks of each choice."""

    value: Tensor
    """``[B, L]``: the expected reward plus a bonus for doubt; the greedy choice maximises it."""
    spread: float
    """The rewards' standard deviation, or zero where it is not known."""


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
