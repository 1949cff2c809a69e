"""The policy's random numbers."""

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.functional.inputs import check_count
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import write


class RandomStream(Component):
    """Uniform draws whose whole state is a seed and a position.

    So a saved stream continues on any device, and one checkpoint resumes every rank, although
    each rank has a stream of its own.
    """

    _seed: NDArray[np.int64]
    _position: NDArray[np.int64]

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        self._keep("seed", np.array(check_count("seed", seed, 0) % 2**63, np.int64))
        self._keep("position", np.zeros((), np.int64))
        self._ready: dict[tuple[int, int, int], np.random.Generator] = {}

    def uniforms(self, count: int, rank: int) -> NDArray[np.float64]:
        """``[count, 1]``; one draw for each row, so a batch draws what its rows would alone."""
        seed, position = self._seed.item(), self.drawn
        # Taken out while in use, so that Ctrl-C cannot leave a generator under the wrong position.
        bits = self._ready.pop((seed, rank, position), None)
        if bits is None:
            self._ready.clear()
            bits = np.random.Generator(np.random.PCG64([seed, rank]).advance(position))
        draws = bits.random((count, 1))
        self._ready[seed, rank, position + count] = bits
        write(self._position, position + count)
        return draws

    @property
    def drawn(self) -> int:
        return self._position.item()

    def skip_to(self, position: int) -> None:
        write(self._position, max(position, self.drawn))
