"""A fixed-size sample of the rows that were learned, so that evaluation can recognise them."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import for_speed, like
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.nn.state import Stateful, zeros

SLOTS = 1024
FIRST_STRIDE = 8


class Fingerprints(Stateful):
    """Every ``stride``-th row ``[x, arm, reward]``. When the slots fill, the stride doubles."""

    rows: Tensor
    stride: NDArray[np.int64]

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.keep("rows", zeros(SLOTS, n_features + 2))
        self.keep("stride", np.array(FIRST_STRIDE, np.int64))

    def record(self, batch: Feedback, first_round: int) -> None:
        stride = self.stride.item()
        while first_round + len(batch.arm) > SLOTS * stride:
            self.rows[: SLOTS // 2] = self.rows[::2].clone()
            self.stride[()] = stride = 2 * stride
        skip = -first_round % stride
        if skip < len(batch.arm):
            x, start = for_speed(batch.x)[skip::stride], (first_round + skip) // stride
            slots = self.buffers_like(x).rows[start : start + x.shape[0]]
            slots[:, :-2] = x
            slots[:, -2] = like(x, batch.arm[skip::stride])
            slots[:, -1] = like(x, batch.reward[skip::stride])

    def taken(self, rounds: int) -> Tensor:
        return self.rows[: -(-rounds // self.stride.item())]
