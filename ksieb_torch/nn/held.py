"""The rows that each arm holds for its next refit."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import Array, from_host, like
from ksieb_torch.nn.state import Stateful, zeros

PAGE = 32


class HeldRows(Stateful):
    """Each arm's latest ``capacity`` rows.

    Arms take pages from one shared pool as they fill, so an arm with few rows costs little.
    """

    pool: Tensor
    pages: NDArray[np.int64]
    pages_taken: NDArray[np.int64]
    seen: NDArray[np.int64]

    def __init__(self, n_arms: int, width: int, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity
        self.keep("pool", zeros(0, width), grows=True)
        self.keep("pages_taken", np.zeros((), np.int64))
        self.keep_per_arm("pages", np.zeros(-(-capacity // PAGE), np.int64), n_arms)
        self.keep_per_arm("seen", np.zeros((), np.int64), n_arms)

    def append(self, rows: Array, arm: NDArray[np.int64], rank: NDArray[np.int64]) -> None:
        """Hold ``rows``; ``rank`` counts the earlier rows of each one's arm in this batch."""
        position = self.seen[arm] + rank
        self.seen[:] += np.bincount(arm, minlength=len(self.seen))
        if position.min() < self.capacity:
            opens = (position % PAGE == 0) & (position < self.capacity)
            self.pages[arm[opens], position[opens] // PAGE] = self._take_pages(opens.sum())
        survives = position >= self.seen[arm] - self.capacity
        if not survives.all():
            rows = rows[like(rows, np.flatnonzero(survives))]
            arm, position = arm[survives], position[survives]
        self.buffers_like(rows).pool[like(rows, self._slots(arm, position))] = rows

    def append_one(self, row: Array, arm: int) -> None:
        position = self.seen.item(arm)
        self.seen[arm] = position + 1
        page, offset = divmod(position % self.capacity, PAGE)
        if offset == 0 and position < self.capacity:
            self.pages[arm, page] = self._take_pages(1)[0]
        self.buffers_like(row).pool[self.pages.item(arm, page) * PAGE + offset] = row[0]

    def of(self, arm: int) -> Tensor:
        """A copy of the arm's rows, oldest first."""
        position = np.arange(max(self.seen[arm] - self.capacity, 0), self.seen[arm])
        return self.pool.index_select(0, from_host(self._slots(arm, position), self.pool.device))

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}"

    def _slots(
        self, arm: NDArray[np.int64] | int, position: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        page, offset = np.divmod(position % self.capacity, PAGE)
        return self.pages[arm, page] * PAGE + offset

    def _take_pages(self, count: int) -> NDArray[np.int64]:
        first, needed = int(self.pages_taken), int(self.pages_taken + count)
        size = len(self.pool) // PAGE
        if needed > size:
            while size < needed:
                size += size // 2 + 1
            self.pool = _lengthened(self.pool, min(size, self.pages.size) * PAGE)
        self.pages_taken[()] = needed
        return np.arange(first, needed)


class RowLog(Stateful):
    """Every row, in order, for an estimator that refits on its whole history."""

    pool: Tensor
    length: NDArray[np.int64]

    def __init__(self, width: int) -> None:
        super().__init__()
        self.keep("pool", zeros(0, width), grows=True)
        self.keep("length", np.zeros((), np.int64))

    def append(self, rows: Tensor) -> None:
        end = int(self.length) + len(rows)
        if end > len(self.pool):
            self.pool = _lengthened(self.pool, end + end // 2)
        self.pool[int(self.length) : end] = rows
        self.length[()] = end

    def rows(self) -> Tensor:
        return self.pool[: int(self.length)]


def _lengthened(pool: Tensor, length: int) -> Tensor:
    with torch.inference_mode(False):
        longer = pool.new_zeros(length, pool.shape[1])
    longer[: len(pool)] = pool
    return longer
