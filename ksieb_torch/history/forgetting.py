"""How much of a row's weight is left at its age."""

import math
import sys

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import write

TICKS_PER_HALF_LIFE = 8


class Forgetting(Component):
    """Forgetting goes in ticks, so that updates between them are exact."""

    _ticks: NDArray[np.int64]

    def __init__(self, half_life: float | None) -> None:
        super().__init__()
        self.half_life = half_life or math.inf
        self._tick = math.ceil(half_life / TICKS_PER_HALF_LIFE) if half_life else sys.maxsize
        self._kept_per_tick = 0.5 ** (self._tick / self.half_life)
        self._keep("ticks", np.zeros((), np.int64))

    @property
    def is_on(self) -> bool:
        return self.half_life < math.inf

    @property
    def memory(self) -> float:
        """The weight that all the rows come to in the end."""
        return self.half_life / math.log(2)

    def rounds_to_tick(self, rounds: int) -> int:
        return self._tick - rounds % self._tick

    def is_at(self, rounds: int) -> bool:
        return self._ticks.item() == rounds // self._tick

    def advance(self, rounds: int) -> float:
        """The factor by which every weight falls, now that there have been so many rounds."""
        passed = rounds // self._tick - self._ticks.item()
        if passed:
            write(self._ticks, rounds // self._tick)
        return float(self._kept_per_tick**passed)

    def kept(self, rounds: Tensor) -> Tensor:
        """What is left of the weight of rows from these rounds."""
        if not self.is_on:
            return torch.ones_like(rounds)
        return self._kept_per_tick ** (self._ticks.item() - (rounds / self._tick).floor())
