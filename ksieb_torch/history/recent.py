"""What was predicted for the latest rows before they were learned, and what they paid."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import from_host, sums_by, to_host
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import write

BLOCK, N_BLOCKS = 64, 64
ROWS, EXPLORED, WEIGHT, SQUARED_WEIGHT, PREDICTED, OBSERVED, SQUARED_ERROR = range(7)
GREEDY = 0.5
"""A choice that had a lower chance than this counts as explored."""


class RecentRewards(Component):
    """Sums over blocks of ``BLOCK`` rounds, in a ring. Rows count by their sample weights."""

    _sums: Tensor
    _blocks: NDArray[np.int64]
    """The number of the block that each place holds."""
    _last_failure: NDArray[np.int64]
    """How many refits have failed, and the round at which the last did."""

    def __init__(self) -> None:
        super().__init__()
        self._keep("sums", zeros(N_BLOCKS, SQUARED_ERROR + 1))
        self._keep("blocks", np.zeros(N_BLOCKS, np.int64))
        self._keep("last_failure", np.zeros(2, np.int64))

    def record(self, batch: Batch, rounds: NDArray[np.int64], predicted: Tensor) -> None:
        device = predicted.device
        block = rounds // BLOCK
        place = block % N_BLOCKS
        latest = self._blocks.copy()
        np.maximum.at(latest, place, block)
        host = np.ones(len(block)), batch.propensity < GREEDY, batch.sample_weight, batch.reward
        one, explored, weight, reward = from_host(np.stack(host), device)
        error = weight * (reward - predicted)
        terms = one, explored, weight, weight**2, weight * predicted, weight * reward, error**2
        # A row whose block has been overtaken goes to a spare place.
        places = from_host(np.where(block == latest[place], place, N_BLOCKS), device)
        added = sums_by(places, torch.stack(terms, 1), N_BLOCKS + 1)[:N_BLOCKS]
        stays = from_host(latest == self._blocks, device)
        write(self._sums, self._sums * stays[:, None] + added)
        write(self._blocks, latest)

    def record_unpredicted(self, batch: Batch, rounds: NDArray[np.int64]) -> None:
        """The mean prediction for the rows before stands in for theirs."""
        sums = self._sums.sum(0)
        mean = (sums[PREDICTED] / sums[WEIGHT]).nan_to_num(0.0)
        self.record(batch, rounds, mean.expand(len(rounds)))

    def note_failures(self, count: int, rounds: int) -> None:
        if count > self._last_failure[0]:
            write(self._last_failure, (count, rounds))

    def has_just_failed(self, rounds: int) -> bool:
        count, last = self._last_failure.tolist()
        return count > 0 and rounds - last < BLOCK * N_BLOCKS

    def running_sums(self) -> NDArray[np.float64]:
        """Over the latest block, the latest two, and so on."""
        return to_host(self._sums)[np.argsort(-self._blocks, kind="stable")].cumsum(0)
