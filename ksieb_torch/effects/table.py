"""The one table that holds every effect's weights."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.effects.index import Index, SortedIndex
from ksieb_torch.effects.layout import key
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import on_undo, replace, write

BLANK_KEY = -(2**63)
GROWTH = 0.25
LEAST_GROWTH = 256
MOST_INFLATION = 1e60


class Entries(NamedTuple):
    """The weights that are stored, oldest first."""

    left: Tensor
    right: Tensor
    precision: Tensor
    """``λ``, and then ``η``: what the data have said, whatever the prior."""
    pull: Tensor


class EffectTable(Component):
    """A weight takes 32 bytes: its key, its left code, ``λ`` and ``η``.

    Forgetting is lazy. Old evidence is left as it is, and new evidence is *inflated*.
    """

    _keys: Tensor
    _left: Tensor
    _evidence: Tensor
    _size: NDArray[np.int64]
    _inflation: NDArray[np.float64]

    def __init__(self) -> None:
        super().__init__()
        self.index_kind: type[Index] = SortedIndex
        """A back end may set its own."""
        self._index: Index | None = None
        self._keep("keys", zeros(1).long() + BLANK_KEY, holds_rows=True)
        self._keep("left", zeros(1).long(), holds_rows=True)
        self._keep("evidence", zeros(1, 2), holds_rows=True)
        self._keep("size", np.ones((), np.int64))
        self._keep("inflation", np.ones(()))

    @property
    def n_weights(self) -> int:
        return self._size.item() - 1

    @property
    def inflated_by(self) -> float:
        return self._inflation.item()

    def index(self) -> Index:
        index = self._index
        if not (type(index) is self.index_kind and index.keys is self._keys):
            index = self._index = None  # Its memory goes before the new one's comes.
            with torch.inference_mode(False):
                index = self.index_kind(self._keys)
        # Set aside meanwhile, so that one that was cut short is not used.
        self._index = None
        index.cover(self._size.item())
        self._index = index
        return index

    def evidence_at(self, keys: Tensor) -> Tensor:
        """``[..., 2]``, which is zero for a key that is not there."""
        return self._evidence[self.index().find(keys)] / self.inflated_by

    def inflated_evidence(self, slots: Tensor) -> Tensor:
        return self._evidence[slots]

    def set_inflated_evidence(self, slots: Tensor, evidence: Tensor) -> None:
        write(self._evidence, evidence, slots)

    def entries(self) -> Entries:
        stored = slice(1, self._size.item())
        left = self._left[stored]
        precision, pull = (self._evidence[stored] / self.inflated_by).unbind(1)
        return Entries(left, key(left, self._keys[stored]), precision, pull)

    def by_key(self) -> tuple[Tensor, Tensor]:
        """Copies of the keys, in order, and of their evidence. The blank comes first."""
        keys, order = self._keys[: self._size.item()].sort(stable=True)
        return keys, self._evidence[order] / self.inflated_by

    def append(self, keys: Tensor, left: Tensor) -> None:
        """Add blank weights under keys that are distinct and new."""
        start = self._size.item()
        end = start + len(keys)
        self.reserve(len(keys))
        on_undo(self._drop_index)
        write(self._keys, keys, slice(start, end))
        write(self._left, left, slice(start, end))
        write(self._size, end)

    def reserve(self, count: int) -> None:
        """Make sure of room for so many more."""
        if (needed := self._size.item() + count) > len(self._keys):
            self.leave_room(needed)

    def leave_room(self, needed: int = 0) -> None:
        """Grow to a margin beyond what is ``needed``, or else beyond what is held."""
        size = self._size.item()
        needed = max(needed, size)
        if (capacity := needed + max(int(GROWTH * needed), LEAST_GROWTH)) > len(self._keys):
            self._lay_out(torch.arange(size, device=self._keys.device), capacity)

    def remove(self, marked: Tensor) -> None:
        """Those of the :meth:`entries` that are marked. Nothing of them is left in memory."""
        kept = torch.cat([marked.new_ones(1), ~marked]).nonzero()[:, 0]
        self._lay_out(kept, len(self._keys))
        write(self._size, len(kept))

    def rescale(self, precision: float, pull: float) -> None:
        write(self._evidence, self._evidence * self._evidence.new_tensor([precision, pull]))

    def forget(self, factor: float) -> None:
        write(self._inflation, self._inflation / factor)
        if self._inflation > MOST_INFLATION:
            self.rescale(1 / self.inflated_by, 1 / self.inflated_by)
            write(self._inflation, 1.0)

    def _invariants(self) -> Invariants:
        size = self._size.item()
        yield "each key has its evidence", len(self._keys) == len(self._left) == len(self._evidence)
        yield "it has room for its weights", 1 <= size <= len(self._keys)
        yield "the first slot is blank", (self._keys[0] == BLANK_KEY) & (self._evidence[0] == 0)
        keys = self._keys[:size].sort().values
        yield "the keys differ", keys[1:] != keys[:-1]
        yield "the precisions are at least 0", self._evidence[:, 0] >= 0
        yield "the inflation is at least 1", self._inflation >= 1

    def _lay_out(self, slots: Tensor, capacity: int) -> None:
        for name in ("keys", "left", "evidence"):
            old = self.state_tensor(name)
            with torch.inference_mode(False):
                new = old.new_zeros(capacity, *old.shape[1:])
            new[: len(slots)] = old[slots]
            replace(self, f"_{name}", new)
        self._drop_index()

    def _drop_index(self) -> None:
        self._index = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_index": None, "index_kind": SortedIndex}
