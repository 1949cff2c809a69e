"""The rows that are held for refits."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import from_host, to_host, untouched_zeros
from ksieb_torch.nn.blocks import rank_within_arm
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import State, add, note, replace, write

REWARD, WEIGHT, ROUND, ARM, SAMPLE_WEIGHT, POSITION, OFFSET = range(-7, 0)
ERASED = -1
"""In the place of a record's arm."""
PAGE = 32
"""Records are stored in pages of this many."""
FIRST_POOL = 2**15
"""The pool starts with room for about so many numbers, since each growth costs a hundred rounds."""
TABLES = ("pool", "ids", "extra")


def record_width(n_features: int) -> int:
    return n_features - REWARD


class Records(NamedTuple):
    """What is kept of some rounds: ``x``, and then the columns that are named above."""

    table: Tensor

    @classmethod
    def of(
        cls, batch: Batch, weight: NDArray[np.float64], rounds: NDArray[np.int64], offset: Tensor
    ) -> "Records":
        host = batch.reward, weight, rounds, batch.arm, batch.sample_weight, batch.position
        columns = from_host(np.stack(host, 1), batch.x.device)
        return cls(torch.cat([batch.x, columns, offset[:, None]], 1))

    @classmethod
    def of_runs(cls, x: Tensor, arm: Tensor, reward: Tensor, weight: Tensor) -> "Records":
        """With a leading axis of runs, and only the columns that a refit reads."""
        table = pad(x, (0, -REWARD))
        for column, values in ((ARM, arm), (REWARD, reward), (WEIGHT, weight)):
            table[..., column] = values
        return cls(table)

    def as_batch(self, ids: Tensor, extra: Tensor, propensity: NDArray[np.float64]) -> Batch:
        arm, position = to_host(self.arm.long()), to_host(self.position)
        reward, weight = (to_host(one.contiguous()) for one in (self.reward, self.sample_weight))
        return Batch(
            self.x.contiguous(), ids, extra, arm, reward, propensity.copy(), weight, position
        )

    def at(self, rows: Tensor) -> "Records":
        return Records(self.table[rows])

    @property
    def x(self) -> Tensor:
        return self.table[..., :REWARD]

    @property
    def reward(self) -> Tensor:
        return self.table[..., REWARD]

    @property
    def weight(self) -> Tensor:
        """For the propensity, times the sample weight."""
        return self.table[..., WEIGHT]

    @property
    def round(self) -> Tensor:
        return self.table[..., ROUND]

    @property
    def arm(self) -> Tensor:
        return self.table[..., ARM]

    @property
    def sample_weight(self) -> Tensor:
        return self.table[..., SAMPLE_WEIGHT]

    @property
    def position(self) -> Tensor:
        return self.table[..., POSITION].long()

    @property
    def offset(self) -> Tensor:
        """What the rest of the model added to the row's fitted value, when it was learned."""
        return self.table[..., OFFSET]


class ReplayBuffer(Component):
    """Each arm's latest ``capacity`` records.

    Arms take pages from one shared pool as they fill, so an arm with few rows costs little.
    """

    _pool: Tensor
    _ids: Tensor
    _extra: Tensor
    _pages: NDArray[np.int64]
    _pages_taken: NDArray[np.int64]
    _seen: NDArray[np.int64]
    _total: NDArray[np.int64]

    def __init__(
        self, n_arms: int, width: int, capacity: int, n_ids: int = 0, n_extra: int = 0
    ) -> None:
        super().__init__()
        self.capacity = capacity
        self._keep("pool", zeros(0, width), holds_rows=True)
        self._keep("ids", zeros(0, n_ids).long(), holds_rows=True)
        self._keep("extra", zeros(0, n_extra), holds_rows=True)
        self._keep("pages_taken", np.zeros((), np.int64))
        self._keep("total", np.zeros((), np.int64))
        self._keep_per_arm("pages", np.zeros(-(-capacity // PAGE), np.int64), n_arms)
        self._keep_per_arm("seen", np.zeros((), np.int64), n_arms)

    def append(self, records: Records, arm: NDArray[np.int64], *ids_and_extra: Tensor) -> None:
        position = self._seen[arm] + rank_within_arm(arm)
        add(self._seen, np.bincount(arm, minlength=len(self._seen)))
        add(self._total, len(arm))
        opens = (position % PAGE == 0) & (position < self.capacity)
        if opens.any():
            write(self._pages, self._take_pages(opens.sum()), (arm[opens], position[opens] // PAGE))
        survives = position >= self._seen[arm] - self.capacity
        tables = [records.table, *ids_and_extra]
        if not survives.all():
            rows = from_host(np.flatnonzero(survives), self._pool.device)
            tables = [table[rows] for table in tables]
        slots = self._slots(arm[survives], position[survives])
        for own, table in zip((self._pool, self._ids, self._extra), tables, strict=False):
            if table.shape[1]:
                write(own, table, slots)

    def note_next_rows(self, arm: NDArray[np.int64]) -> None:
        """Tell the journal that a kernel is about to append rows of these arms."""
        slots = self._slots(arm, self._seen[arm] + rank_within_arm(arm))
        new_pages = slice(self._pages_taken.item() * PAGE, self._pages_after(arm) * PAGE)
        for table in (self._pool, self._ids, self._extra):
            if table.shape[1]:
                note(table, slots)
                note(table, new_pages)

    def make_room(self, arm: NDArray[np.int64]) -> None:
        """For rows of these arms. The state may move, but what is stored of it stays the same."""
        self._grow_to(self._pages_after(arm))

    def of(self, arms: NDArray[np.int64]) -> Records:
        """A copy of these arms' records, each arm's oldest first."""
        return self.at(self.slots_of(arms)[0])

    def rewards(self) -> NDArray[np.float64]:
        """Of all the records."""
        return to_host(self._pool[:, REWARD][self.slots_of(np.arange(len(self._seen)))[0]])

    def slots_of(
        self, arms: NDArray[np.int64], most: int = sys.maxsize
    ) -> tuple[Tensor, NDArray[np.int64]]:
        """Where those records are until the next is appended, and whose each is."""
        counts = np.minimum(self._seen[arms], min(self.capacity, most))
        arm = np.repeat(arms, counts)
        position = np.arange(len(arm)) + np.repeat(self._seen[arms] - counts.cumsum(), counts)
        slots = self._slots(arm, position)
        if not self.may_have_gaps:
            return slots, arm
        is_there = self._pool[slots, ARM] != ERASED
        return slots[is_there], arm[to_host(is_there)]

    @property
    def may_have_gaps(self) -> bool:
        """Where rows were erased."""
        return self._ids.shape[1] > 0

    def latest_numbers(self, count: int) -> Tensor:
        """The dense and the extra numbers of the latest rows."""
        slots = self.slots_of(np.arange(len(self._seen)), count)[0]
        slots = slots[self._pool[slots, ROUND].sort().indices[-count:]]
        return torch.cat([self.at(slots).x, self._extra[slots]], 1)

    def whole_rows_of(self, arm: int) -> tuple[Records, Tensor, Tensor]:
        """As :meth:`of` gives them, with their ids and extra numbers."""
        return self._whole_rows(self.slots_of(np.array([arm]))[0])

    def since(self, first_round: int) -> tuple[Records, Tensor, Tensor]:
        """The rows from that round on, in order, with their ids and extra numbers."""
        slots = self.slots_of(np.arange(len(self._seen)))[0]
        rounds, order = self._pool[slots, ROUND].sort()
        return self._whole_rows(slots[order[rounds >= first_round]])

    def _whole_rows(self, slots: Tensor) -> tuple[Records, Tensor, Tensor]:
        return self.at(slots), self._ids[slots], self._extra[slots]

    def fits_positions(self, count: int) -> bool:
        """Whether every held row was shown at one of so many positions."""
        return bool((self._pool[:, POSITION] < count).all())

    def erase(self, place: int, ids: Tensor) -> Records:
        """Blank the rows that have any of these ids at this place. Returns what they were."""
        slots = self.slots_of(np.arange(len(self._seen)))[0]
        slots = slots[torch.isin(self._ids[slots, place], ids)]
        erased = self.at(slots)
        for table in (self._pool, self._ids, self._extra):
            write(table, 0, slots)
        write(self._pool, ERASED, (slots, ARM))
        return erased

    def scale_offsets(self, factor: float) -> None:
        write(self._pool, factor * self._pool[:, OFFSET], (slice(None), OFFSET))

    def at(self, slots: Tensor) -> Records:
        return Records(self._pool.index_select(0, slots))

    @property
    def total(self) -> int:
        return self._total.item()

    def counter(self) -> Callable[[], int]:
        """It gives the total, until the state moves."""
        return self._total.item

    @property
    def holds_all(self) -> bool:
        return bool(self._seen.max() <= self.capacity)

    def counts(self) -> NDArray[np.int64]:
        """How many records each arm has been given."""
        return self._seen.copy()

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}"

    def _invariants(self) -> Invariants:
        yield "the arms' rows add up to the total", sum(self._seen.tolist()) == self.total
        filled = -(-np.minimum(self._seen, self.capacity) // PAGE)
        in_use = np.sort(self._pages[np.arange(self._pages.shape[1]) < filled[:, None]])
        yield "every page that was taken is in use", len(in_use) == self._pages_taken
        yield "each page belongs to one arm", in_use == np.arange(len(in_use))
        yield "the pool holds those pages", len(self._pool) >= len(in_use) * PAGE
        yield "every row has its ids", len(self._ids) == len(self._extra) == len(self._pool)
        yield from _record_invariants(self._pool, self.total)

    def _slots(self, arm: NDArray[np.int64], position: NDArray[np.int64]) -> Tensor:
        page, offset = np.divmod(position % self.capacity, PAGE)
        return from_host(self._pages[arm, page] * PAGE + offset, self._pool.device)

    def _in_use(self, name: str) -> State:
        state = super()._in_use(name)
        return state[: self._pages_taken.item() * PAGE] if name in TABLES else state

    def _pages_after(self, arm: NDArray[np.int64]) -> int:
        held = np.minimum(self._seen + np.bincount(arm, minlength=len(self._seen)), self.capacity)
        return (-(-held // PAGE)).sum().item()

    def _take_pages(self, count: int) -> NDArray[np.int64]:
        first = int(self._pages_taken)
        needed = int(self._pages_taken + count)
        self._grow_to(needed)
        write(self._pages_taken, needed)
        return np.arange(first, needed)

    def _grow_to(self, needed: int) -> None:
        """So many pages, or more."""
        size = len(self._pool) // PAGE
        if needed <= size:
            return
        width = sum(self.state_tensor(name).shape[1] for name in TABLES)
        size = max(size, FIRST_POOL // (PAGE * width))
        while size < needed:
            size = 2 * size + 1
        length = min(size, self._pages.size) * PAGE
        for name in TABLES:
            replace(self, f"_{name}", _lengthened(self.state_tensor(name), length))


class RowLog(Component):
    """Every record, in order, for an estimator that refits on its whole history."""

    _pool: Tensor
    _length: NDArray[np.int64]

    def __init__(self, width: int) -> None:
        super().__init__()
        self._keep("pool", zeros(0, width), holds_rows=True)
        self._keep("length", np.zeros((), np.int64))

    def append(self, records: Records) -> None:
        start = int(self._length)
        end = start + records.table.shape[-2]
        if end > self._pool.shape[-2]:
            replace(self, "_pool", _lengthened(self._pool, end + end // 2))
        write(self._pool, records.table, (..., slice(start, end), slice(None)))
        write(self._length, end)

    def records(self) -> Records:
        return Records(self.view().table.clone())

    def _invariants(self) -> Invariants:
        yield "the pool holds every row", self._length <= self._pool.shape[-2]
        yield from _record_invariants(self.view().table, self._length.item())

    def view(self) -> Records:
        """Not to be written to, or kept."""
        return Records(self._pool[..., : int(self._length), :])


def _record_invariants(table: Tensor, rounds: int) -> Invariants:
    counts = table[..., [WEIGHT, SAMPLE_WEIGHT, ROUND, POSITION]]
    yield "rows' weights, rounds and positions are at least 0", counts >= 0
    yield "no row is from a later round", table[..., ROUND] <= rounds


def _lengthened(pool: Tensor, length: int) -> Tensor:
    with torch.inference_mode(False):
        longer = untouched_zeros(pool, (*pool.shape[:-2], length, pool.shape[-1]))
    longer[..., : pool.shape[-2], :] = pool
    return longer
