"""Random numbers: a policy's, which are saved with it, and an actor's, which are not."""

import copy
import itertools
import os
import threading
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.backend.tensors import DrawsAhead
from ksieb_torch.data.inputs import check_count
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import write
from ksieb_torch.policy.distributed import default_group, rank_and_world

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
        self._keep("seed", np.array(_checked(seed), np.int64), unbounded=True)
        self._keep("position", np.zeros((), np.int64))

    def cursor(self) -> "Cursor":
        """It holds until the state moves."""
        return Cursor(self._seed.item(), self._position)

    @property
    def drawn(self) -> int:
        return self._position.item()

    def skip_to(self, position: int) -> None:
        write(self._position, max(position, self.drawn))


class Cursor:
    """Draws from a :class:`RandomStream`, whose ``position`` it moves."""

    def __init__(self, seed: int, position: NDArray[np.int64]) -> None:
        self._seed = seed
        # Memory views give and take a number in half the time.
        self._position = position.reshape(1).data
        self._group = object()
        self._start = -AHEAD
        self._numbers = np.zeros(AHEAD)
        self._singly = self._numbers.data
        self.ahead = DrawsAhead(position, np.array(self._start), self._numbers)
        """For a process that is in no group."""

    def take(self, count: int) -> NDArray[np.float64]:
        position = self._position[0]
        numbers = self._numbers
        at = position - self._start
        if not 0 <= at <= len(numbers) - count or default_group() is not self._group:
            bits = np.random.PCG64((self._seed, rank_and_world()[0])).advance(position)
            at = 0
            numbers = np.random.Generator(bits).random(max(count, AHEAD))
            if count <= AHEAD:
                self._keep(numbers, position)
        self._position[0] = position + count
        return numbers[at : at + count]

    def take_one(self) -> float:
        position = self._position[0]
        at = position - self._start
        if not 0 <= at < len(self._singly) or default_group() is not self._group:
            return self.take(1).item()
        self._position[0] = position + 1
        return self._singly[at]

    def put_back(self, count: int) -> None:
        self._position[0] -= count

    def _keep(self, numbers: NDArray[np.float64], start: int) -> None:
        # Until the numbers are in place, no position is among them.
        self.ahead.start[()] = self._start = -AHEAD
        self._numbers[:] = numbers
        self._group = default_group()
        self._start = start
        if self._group is None:
            self.ahead.start[()] = start


class OwnDraws:
    """A generator for each thread. With no seed, each process and each copy starts anew."""

    def __init__(self, seed: int | None) -> None:
        self.seed = None if seed is None else _checked(seed)
        self._local = threading.local()
        self._threads = itertools.count()

    def take(self, count: int) -> NDArray[np.float64]:
        owner, generator = getattr(self._local, "own", (None, None))
        process = os.getpid() if self.seed is None else 0
        if generator is None or owner != process:
            entropy = None if self.seed is None else (self.seed, next(self._threads))
            generator = np.random.default_rng(entropy)
            self._local.own = process, generator
        return generator.random(count)

    def take_one(self) -> float:
        return self.take(1).item()

    def put_back(self, count: int) -> None:
        pass

    def __getstate__(self) -> dict[str, Any]:
        """A copy with a seed goes on as the original would."""
        own = None if self.seed is None else getattr(self._local, "own", None)
        return {"seed": self.seed, "own": copy.deepcopy(own)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        OwnDraws.__init__(self, state["seed"])
        if state["own"]:
            self._local.own = state["own"]
            self._threads = itertools.count(1)


def _checked(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, 0) % 2**63
