"""Random numbers: a policy's, which are saved with it, and an actor's, which are not."""

import copy
import itertools
import os
import threading
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.functional.inputs import check_count
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import write
from ksieb_torch.policy.distributed import rank_and_world

AHEAD = 8192
"""Numbers are made so many at a time, since starting a generator costs more than a round."""


class RandomStream(Component):
    """Uniform draws whose whole state is a seed and a position.

    So a saved stream continues on any device, and one checkpoint resumes every rank, although
    each rank has a stream of its own.
    """

    _seed: NDArray[np.int64]
    _position: NDArray[np.int64]

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        self._keep("seed", np.array(_checked(seed), np.int64))
        self._keep("position", np.zeros((), np.int64))
        self._ahead: tuple[tuple[int, int], int, NDArray[np.float64]] = (-1, -1), 0, np.empty(0)

    def take(self, count: int) -> NDArray[np.float64]:
        source, position = (self._seed.item(), rank_and_world()[0]), self._position.item()
        known, start, numbers = self._ahead
        if source != known or not start <= position <= start + len(numbers) - count:
            bits = np.random.Generator(np.random.PCG64(source).advance(position))
            start, numbers = position, bits.random(max(count, AHEAD))
            if count <= AHEAD:
                self._ahead = source, start, numbers
        self._position[()] = position + count
        return numbers[position - start : position - start + count]

    def put_back(self, count: int) -> None:
        write(self._position, self.drawn - count)

    @property
    def drawn(self) -> int:
        return self._position.item()

    def skip_to(self, position: int) -> None:
        write(self._position, max(position, self.drawn))

    def reseed(self, seed: int) -> None:
        write(self._seed, _checked(seed))
        write(self._position, 0)


class OwnDraws:
    """A generator for each thread. With no seed, each process and each copy starts anew."""

    def __init__(self, seed: int | None) -> None:
        self.seed = None if seed is None else _checked(seed)
        self._local, self._threads = threading.local(), itertools.count()

    def take(self, count: int) -> NDArray[np.float64]:
        owner, generator = getattr(self._local, "own", (None, None))
        process = os.getpid() if self.seed is None else 0
        if generator is None or owner != process:
            entropy = None if self.seed is None else (self.seed, next(self._threads))
            generator = np.random.default_rng(entropy)
            self._local.own = process, generator
        return generator.random(count)

    def put_back(self, count: int) -> None:
        pass

    def __getstate__(self) -> dict[str, Any]:
        """A copy with a seed goes on as the original would."""
        own = None if self.seed is None else getattr(self._local, "own", None)
        return {"seed": self.seed, "own": copy.deepcopy(own)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        OwnDraws.__init__(self, state["seed"])
        if state["own"]:
            self._local.own, self._threads = state["own"], itertools.count(1)


def _checked(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, 0) % 2**63
