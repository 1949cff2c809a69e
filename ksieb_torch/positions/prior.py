"""What is expected of the positions' effects.

The log factors follow a trend, which takes a standard normal step for each doubling of the
position, and scatter about it. Were each drawn to zero by a prior of its own, a long slate's would
together outweigh the first position's rows, and pull the rewards down instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

SCATTERS = (2.0, 1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
LIFT_SPREADS = 10.0
"""A lift is all but free: its deviation is so many of the rewards'."""


class Prior(NamedTuple):
    """``θ = trend·steps + scatter``, with standard normal steps."""

    trend: Tensor
    """``[E, s]``."""
    scatter: Tensor
    """``[E]``: deviations."""


def priors(count: int, spread: Tensor) -> Iterator[Prior]:
    """For so many positions after the first. The marginal likelihood chooses among them."""
    doublings = torch.arange(2, count + 2, dtype=spread.dtype, device=spread.device).log2()
    steps = torch.arange(math.ceil(math.log2(count + 1)), device=spread.device)
    trend = pad((doublings[:, None, None] - steps).clamp(0, 1), (0, 0, 0, 1)).flatten(0, 1)
    for scatter in SCATTERS:
        yield Prior(trend, pad(LIFT_SPREADS * spread[None], (1, 0), value=scatter).repeat(count))
