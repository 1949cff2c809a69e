"""A small sample of contexts, at which the reward intervals are looked at."""

from collections import deque

import torch
from torch import Tensor

SAMPLED_ROUNDS = 16
"""How many of a step's last rounds are offered."""
MOST_ROWS = 64
MOST_NUMBERS = 2**16
"""A ranker's row may hold thousands of candidates."""


class RecentRows:
    """Copies of the last few contexts that have one shape, with their true means if known."""

    def __init__(self) -> None:
        self._batches: deque[tuple[Tensor, Tensor | None]] = deque()
        self._layout: object = None
        self._n_rows = 0

    def add(self, x: Tensor, expected: Tensor | None) -> None:
        n_rows = x.shape[0]
        if not n_rows:
            return
        layout = x.shape[1:], None if expected is None else expected.shape[1:]
        if layout != self._layout:
            self._batches.clear()
            self._layout, self._n_rows = layout, 0
        most = min(MOST_ROWS, max(MOST_NUMBERS * n_rows // x.numel(), 1))
        if n_rows > most:
            x, expected, n_rows = x[-most:], None if expected is None else expected[-most:], most
        self._batches.append((x.clone(), None if expected is None else expected.clone()))
        self._n_rows += n_rows
        while self._n_rows > most:
            self._n_rows -= self._batches.popleft()[0].shape[0]

    def rows(self) -> tuple[Tensor | None, Tensor | None]:
        if not self._batches:
            return None, None
        x, means = zip(*self._batches, strict=True)
        return torch.cat(x), None if means[0] is None else torch.cat(means)
