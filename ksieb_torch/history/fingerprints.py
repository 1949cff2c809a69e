"""A fixed-size sample of the rows that were learned, so that evaluation can recognise them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.hashing import mix
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import write

SLOTS = 1024
FIRST_STRIDE = 8


def fingerprint(batch: Batch) -> Tensor:
    """What tells one row from another: its features, ids, arm and reward."""
    outcome = from_host(np.stack([batch.arm, batch.reward], 1), batch.x.device)
    return torch.cat([batch.x, _as_floats(batch.ids), outcome], 1)


def _as_floats(ids: Tensor) -> Tensor:
    """53 bits of each id's hash, which a float holds exactly."""
    return (mix(ids) >> 11).double()


class FingerprintSample(NamedTuple):
    """The fingerprints of rounds 0, ``stride``, ``2·stride`` and so on."""

    rows: Tensor
    stride: int

    def earlier_x(self, n_features: int, before_round: int) -> Tensor:
        rows = self.rows[: max(before_round, 0) // self.stride]
        return rows[rows[:, -2] >= 0, :n_features]

    def of_arm(self, arm: int, apart_from: Tensor) -> tuple[Tensor, Tensor]:
        """The ``x`` and the rewards of the arm's rows, but for those from the given rounds."""
        x, arms, reward = self.rows.tensor_split([-2, -1], 1)
        rounds = self.stride * torch.arange(len(x), dtype=x.dtype, device=x.device)
        own = (arms[:, 0] == arm) & ~torch.isin(rounds, apart_from)
        return x[own], reward[own, 0]


class Fingerprints(Component):
    """The fingerprint of every ``stride``-th row. When the slots fill, the stride doubles."""

    _rows: Tensor
    _stride: NDArray[np.int64]

    def __init__(self, n_features: int, n_ids: int = 0) -> None:
        super().__init__()
        self._first_id = n_features
        self._keep("rows", zeros(1, n_features + n_ids + 2).expand(SLOTS, -1), holds_rows=True)
        self._keep("stride", np.array(FIRST_STRIDE, np.int64))

    def record(self, batch: Batch, first_round: int) -> None:
        stride = self._stride.item()
        while first_round + len(batch.arm) > SLOTS * stride:
            write(self._rows, self._rows[::2].clone(), slice(SLOTS // 2))
            write(self._stride, stride := 2 * stride)
        skip = -first_round % stride
        if skip < len(batch.arm):
            rows = fingerprint(batch.part(slice(skip, None, stride)))
            start = (first_round + skip) // stride
            write(self._rows, rows, slice(start, start + len(rows)))

    def erase(self, place: int, ids: Tensor) -> None:
        """Those that have any of these ids at this place come to match no row, nor each other."""
        erased = torch.isin(self._rows[:, self._first_id + place], _as_floats(ids))
        blank = torch.zeros_like(self._rows)
        blank[:, -2] = -1 - torch.arange(SLOTS, device=blank.device)
        write(self._rows, torch.where(erased[:, None], blank, self._rows))

    @property
    def last_round(self) -> int:
        """After it, the stride doubles."""
        return SLOTS * self._stride.item()

    def _invariants(self) -> Invariants:
        yield f"there are {SLOTS} slots", len(self._rows) == SLOTS
        yield "the stride is a count of rounds", 0 < self._stride <= 2**52

    def sample(self, rounds: int) -> FingerprintSample:
        stride = self._stride.item()
        return FingerprintSample(self._rows[: -(-rounds // stride)].clone(), stride)
