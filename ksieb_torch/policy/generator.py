"""The policy's random numbers."""

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.functional.inputs import check_count
from ksieb_torch.nn.state import Stateful


class RandomStream(Stateful):
    """Uniform draws whose whole state is a seed and a position.

    So a saved stream continues on any device, and one checkpoint resumes every rank, although
    each rank has a stream of its own.
    """

    seed: NDArray[np.int64]
    position: NDArray[np.int64]

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        self.keep("seed", np.array(check_count("seed", seed, 0) % 2**63, np.int64))
        self.keep("position", np.zeros((), np.int64))
        self._bits = np.random.Generator(np.random.PCG64(0))
        self._ready_for = [-1, -1, -1]

    def uniforms(self, count: int, rank: int) -> NDArray[np.float64]:
        """``[count, 1]``; one draw for each row, so a batch draws what its rows would alone."""
        seed, position = self.seed.item(), self.position.item()
        if self._ready_for != [seed, rank, position]:
            self._bits = np.random.Generator(np.random.PCG64([seed, rank]).advance(position))
        self.position[()] = position + count
        self._ready_for[:] = seed, rank, position + count
        return self._bits.random((count, 1))
