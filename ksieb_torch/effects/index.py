"""Finding a key's slot. An index is made from the table's keys, and is no part of its state."""

from typing import Protocol

import torch
from torch import Tensor

LEAST_RECENT = 4096


class Index(Protocol):
    keys: Tensor
    """The table's own tensor, to which it only appends."""

    def __init__(self, keys: Tensor) -> None: ...

    def cover(self, size: int) -> None:
        """Take in the keys that have been appended, up to this slot."""

    def find(self, wanted: Tensor) -> Tensor:
        """Slot 0, which is always blank, stands for a key that is not there."""


def find_sorted(keys: Tensor, wanted: Tensor) -> Tensor:
    """The place of each among ``keys``, which rise from the second on, or else 0."""
    place = torch.searchsorted(keys, wanted.contiguous()).clamp(max=keys.shape[0] - 1)
    return place * (keys[place] == wanted)


class SortedIndex:
    """For any device. The latest keys are sorted apart, so that an update need not sort all."""

    def __init__(self, keys: Tensor) -> None:
        self.keys = keys
        self._settled = self._size = 1
        self._older = self._recent = self._sorted(1, 1)

    def cover(self, size: int) -> None:
        if size == self._size:
            return
        if size - self._settled > max(LEAST_RECENT, 8 * size**0.5):
            self._older = self._sorted(1, size)
            self._settled = size
        self._recent = self._sorted(self._settled, size)
        self._size = size

    def find(self, wanted: Tensor) -> Tensor:
        older, recent = (
            slots[find_sorted(keys, wanted)] for keys, slots in (self._older, self._recent)
        )
        return older + recent

    def _sorted(self, start: int, end: int) -> tuple[Tensor, Tensor]:
        keys, order = self.keys[start:end].sort()
        return torch.cat([self.keys[:1], keys]), torch.cat([order.new_zeros(1), start + order])
