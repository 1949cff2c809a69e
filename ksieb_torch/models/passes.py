"""Cutting an update into passes, between which refits may come and the level may catch up."""

import sys
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.data.batch import learning_order
from ksieb_torch.effects.level import LEAST_BLOCK
from ksieb_torch.history.history import History
from ksieb_torch.nn.blocks import rank_within_arm
from ksieb_torch.positions.estimator import PositionEstimator
from ksieb_torch.stack.schedule import RefitSchedule

GROWTH_AFTER_JUMP = 3


def passes(
    arm: NDArray[np.int64],
    history: History,
    schedule: RefitSchedule,
    positions: PositionEstimator,
    rows_at_once: int,
    jumped: bool,
) -> Iterator[NDArray[np.int64]]:
    """The rows' numbers. Each pass must be learned before the next is asked for."""
    most = LEAST_BLOCK if jumped else sys.maxsize
    rows = learning_order(len(arm))
    for start in range(0, len(rows), rows_at_once):
        waiting = rows[start : start + rows_at_once]
        while len(waiting):
            room = schedule.rows_at_once(history.pulls, history.mass)
            now = rank_within_arm(arm[waiting]) < room[arm[waiting]]
            now &= now.cumsum() <= min(positions.rows_at_once(), most)
            most = min(GROWTH_AFTER_JUMP * most, sys.maxsize)
            yield waiting[now]
            waiting = waiting[~now]
