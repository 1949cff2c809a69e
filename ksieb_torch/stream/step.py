"""The record of one step: a run of batches, after which hooks are called and logs are written."""

import math

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.stream.history import History, joined

_FIELDS = 5


class Step:
    """Notes batches of any size, on any device, without waiting for it.

    A batch is added before it is learned, and the policy's position then says which batches count.
    So wherever an exception lands, the history is that of the rounds learned.
    """

    def __init__(self) -> None:
        self._batches: list[tuple[int, History]] = []

    def add(
        self, rounds: slice, arm: Tensor, propensity: Tensor, reward: Tensor, means: Tensor | None
    ) -> None:
        """``means`` are the true ones, with ``-inf`` for an arm that was not available."""
        regret = None
        if means is not None:
            shown = means.gather(1, arm.reshape(len(arm), -1))
            best = means.amax(1, True) if arm.ndim == 1 else means.topk(arm.shape[1]).values
            regret = (best - shown).reshape(arm.shape)
        numbers = torch.from_numpy(np.arange(rounds.start, rounds.stop))
        # The copy is for an environment that writes every batch into one array.
        batch = History(numbers, arm, propensity, reward.clone(), regret)
        self._batches.append((rounds.stop, batch))

    def history(self, position: int) -> History:
        """Of the batches before the round ``position``."""
        return joined([batch for stop, batch in self._batches if stop <= position])


class RowStep:
    """The same for single rows on the CPU, in plain numbers: a tensor costs ten times as much."""

    def __init__(self) -> None:
        self._numbers: list[float] = []
        self._knows_regret = False

    def add(
        self, rounds: slice, arm: Tensor, propensity: Tensor, reward: Tensor, means: Tensor | None
    ) -> None:
        pulled, regret = arm.item(), 0.0
        if means is not None:
            (row,) = means.tolist()
            # Python's max may pass over a NaN, which a sum cannot.
            regret = math.nan if math.isnan(sum(row)) else max(row) - row[pulled]
            self._knows_regret = True
        self._numbers += rounds.start, pulled, propensity.item(), reward.item(), regret

    def history(self, position: int) -> History:
        rows = np.array(self._numbers, np.float64).reshape(-1, _FIELDS)
        columns = rows[rows[:, 0] < position].T.copy()
        number, arm = map(torch.from_numpy, columns[:2].astype(np.int64))
        propensity, reward, regret = map(torch.from_numpy, columns[2:])
        return History(number, arm, propensity, reward, regret if self._knows_regret else None)
