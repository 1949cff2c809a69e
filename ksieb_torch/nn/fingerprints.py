"""A fixed-size record of which rows were learned, so that evaluation can recognise them."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.inputs import Feedback, from_host
from ksieb_torch.nn.state import Stateful

SLOTS = 2048
ODD = 0x2545F4914F6CDD1D


def row_hashes(batch: Feedback) -> Tensor:
    """A 64-bit hash of each row's features, arm and reward, the same on any device.

    Numbers are first rounded to float32, so that a trip through a file does not disguise a row.
    """
    outcome = from_host(np.stack([batch.arm, batch.reward], 1), batch.x.device)
    bits = (torch.cat([batch.x, outcome], 1) + 0.0).float().view(torch.int32).long()
    mixed = (bits + (torch.arange(bits.shape[1], device=bits.device) << 32)) * ODD
    return ((mixed ^ (mixed >> 29)) * ODD).sum(1)


class Fingerprints(Stateful):
    """The hash of every ``stride``-th row learned. When the slots fill, the stride doubles."""

    hashes: Tensor
    stride: NDArray[np.int64]

    def __init__(self) -> None:
        super().__init__()
        self.keep("hashes", torch.zeros(SLOTS, dtype=torch.int64))
        self.keep("stride", np.ones((), np.int64))

    def record(self, batch: Feedback, first_round: int) -> None:
        stride = int(self.stride)
        while first_round + len(batch.arm) > SLOTS * stride:
            self.hashes[: SLOTS // 2] = self.hashes[::2].clone()
            self.stride[()] = stride = 2 * stride
        skip = -first_round % stride
        if skip < len(batch.arm):
            hashes = row_hashes(batch.part(slice(skip, None, stride)))
            self.hashes.narrow(0, (first_round + skip) // stride, len(hashes)).copy_(hashes)

    def taken(self, rounds: int) -> Tensor:
        return self.hashes[: -(-rounds // int(self.stride))]
