"""The records that are held for refits."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.layout import PAGE
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.blocks import rank_within_arm
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import add, replace, write


def as_records(batch: Batch, weight: NDArray[np.float64], rounds: NDArray[np.int64]) -> Tensor:
    """``[B, d+7]``."""
    rest = np.stack([batch.reward, weight, rounds, batch.arm, batch.weight, batch.position], 1)
    return pad(torch.cat([batch.x, from_host(rest, batch.x.device)], 1), (1, 0), value=1.0)


class HeldRows(Component):
    """Each arm's latest ``capacity`` records.

    Arms take pages from one shared pool as they fill, so an arm with few rows costs little.
    """

    _pool: Tensor
    _pages: NDArray[np.int64]
    _pages_taken: NDArray[np.int64]
    _seen: NDArray[np.int64]
    _total: NDArray[np.int64]

    def __init__(self, n_arms: int, width: int, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity
        self._keep("pool", zeros(0, width), holds_rows=True)
        self._keep("pages_taken", np.zeros((), np.int64))
        self._keep("total", np.zeros((), np.int64))
        self._keep_per_arm("pages", np.zeros(-(-capacity // PAGE), np.int64), n_arms)
        self._keep_per_arm("seen", np.zeros((), np.int64), n_arms)

    def append(self, records: Tensor, arm: NDArray[np.int64]) -> None:
        position = self._seen[arm] + rank_within_arm(arm)
        add(self._seen, np.bincount(arm, minlength=len(self._seen)))
        add(self._total, len(arm))
        opens = (position % PAGE == 0) & (position < self.capacity)
        if opens.any():
            write(self._pages, self._take_pages(opens.sum()), (arm[opens], position[opens] // PAGE))
        survives = position >= self._seen[arm] - self.capacity
        if not survives.all():
            records = records[from_host(np.flatnonzero(survives), records.device)]
            arm, position = arm[survives], position[survives]
        write(self._pool, records, self._slots(arm, position))

    def of(self, arms: NDArray[np.int64]) -> tuple[Tensor, NDArray[np.int64]]:
        """A copy of these arms' records, each arm's oldest first, and whose each is."""
        slots, arm = self.slots_of(arms)
        return self.at(slots), arm

    def slots_of(self, arms: NDArray[np.int64]) -> tuple[Tensor, NDArray[np.int64]]:
        """Where those records are until the next is appended, and whose each is."""
        counts = np.minimum(self._seen[arms], self.capacity)
        arm = np.repeat(arms, counts)
        position = np.arange(len(arm)) + np.repeat(self._seen[arms] - counts.cumsum(), counts)
        return self._slots(arm, position), arm

    def at(self, slots: Tensor) -> Tensor:
        return self._pool.index_select(0, slots)

    @property
    def total(self) -> int:
        return self._total.item()

    def counts(self) -> NDArray[np.int64]:
        """How many records each arm has been given."""
        return self._seen.copy()

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}"

    def _slots(self, arm: NDArray[np.int64], position: NDArray[np.int64]) -> Tensor:
        page, offset = np.divmod(position % self.capacity, PAGE)
        return from_host(self._pages[arm, page] * PAGE + offset, self._pool.device)

    def _take_pages(self, count: int) -> NDArray[np.int64]:
        first, needed = int(self._pages_taken), int(self._pages_taken + count)
        size = len(self._pool) // PAGE
        if needed > size:
            while size < needed:
                size += size // 2 + 1
            replace(self, "_pool", _lengthened(self._pool, min(size, self._pages.size) * PAGE))
        write(self._pages_taken, needed)
        return np.arange(first, needed)


class RowLog(Component):
    """Every record, in order, for an estimator that refits on its whole history."""

    _pool: Tensor
    _length: NDArray[np.int64]

    def __init__(self, width: int) -> None:
        super().__init__()
        self._keep("pool", zeros(0, width), holds_rows=True)
        self._keep("length", np.zeros((), np.int64))

    def append(self, records: Tensor) -> None:
        start, end = int(self._length), int(self._length) + len(records)
        if end > len(self._pool):
            replace(self, "_pool", _lengthened(self._pool, end + end // 2))
        write(self._pool, records, slice(start, end))
        write(self._length, end)

    def records(self) -> Tensor:
        return self._pool[: int(self._length)].clone()


def _lengthened(pool: Tensor, length: int) -> Tensor:
    with torch.inference_mode(False):
        longer = pool.new_zeros(length, pool.shape[1])
    longer[: len(pool)] = pool
    return longer
