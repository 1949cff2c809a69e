"""Noticing that an arm has learned some rows more than once."""

import math

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.data.hashes import hashes

FEWEST_REPEATS = 10
SURPRISE = 5.0
"""How many times rarer than chance would have it, or more common, something must be."""
REPEATED = (
    "Many of its rows repeat exactly, reward and all, as if a log had been learned more than once. "
    "The intervals take each repeat for new evidence, and so are too narrow."
)


def rows_repeat(x: NDArray[np.float64], reward: NDArray[np.float64], in_order: int) -> bool:
    """Whether these are unlike independent rows. The last ``in_order`` were consecutive."""
    if len(reward) < 2 * FEWEST_REPEATS:
        return False
    contexts = hashes(x)
    rows = hashes(np.column_stack([x, reward]))
    return _always_pay_alike(x, reward, contexts, rows) or _runs_recur(rows[-in_order:])


def _always_pay_alike(
    x: NDArray[np.float64],
    reward: NDArray[np.float64],
    contexts: NDArray[np.int64],
    rows: NDArray[np.int64],
) -> bool:
    """Contexts may recur by nature, but then rewards differ, or every column has few values."""
    first = np.unique(contexts, return_index=True)[1]
    order = np.argsort(contexts, kind="stable")
    again = np.diff(contexts[order]) == 0
    recurring = again.sum()
    differing = (again & (np.diff(rows[order]) != 0)).sum()
    if recurring < max(FEWEST_REPEATS, len(x) / 50):
        return False
    if SURPRISE * differing > recurring * (1 - _collision(reward)):
        return False
    by_chance = len(x) ** 2 / 2 * min(_collision(column) for column in x[first].T)
    return bool(recurring > SURPRISE * by_chance or _collision(reward[first]) == 0)


def _runs_recur(rows: NDArray[np.int64]) -> bool:
    """Whether runs of rows come again that are too long to do so by chance."""
    collision = _collision(rows)
    if not 0 < collision < 1:
        return False
    length = math.ceil(math.log(1e3 * len(rows) ** 2) / -math.log(collision))
    if 2 * length > len(rows):
        return False
    runs = np.lib.stride_tricks.sliding_window_view(rows, length)[:: max(length // 64, 1)]
    return len(runs) - len(np.unique(runs, axis=0)) >= max(FEWEST_REPEATS, len(runs) / 10)


def _collision(values: NDArray[np.generic]) -> float:
    """The chance that two of the values are equal."""
    counts = np.unique_counts(values).counts
    return float(counts @ (counts - 1)) / max(len(values) * (len(values) - 1), 1)
