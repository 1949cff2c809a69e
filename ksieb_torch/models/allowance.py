"""How far a stream may go before any rule has a say."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Allowance(NamedTuple):
    """An update that stays within all of these only adds to sums, so one kernel can learn it."""

    rounds: int
    """Which the rounds must stay below."""
    pulls: NDArray[np.int64]
    """Which each arm's pulls must stay below."""
    rounds_with_refit: int
    """If the stack's refits are to follow at once, this stands for both of those."""
    rows_at_once: int
    positions: int
    new_rewards: bool
    """Whether a reward may be other than the least and the largest so far."""
    range_growth: float
    changes: int
    """Which the changes of reward must stay below."""
    rounds_between_checks: int
    """At a check for drift, the next two must hold."""
    wild_share: float
    feature_scale: NDArray[np.float64]
