"""Telling wild values, such as 99999 for "unknown", from a column's ordinary ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import median, sorted_columns, spaced
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write

REACH = 8.0
"""How far the bounds lie from the median, in distances within which nine values in ten do."""
FEWEST_VALUES = 20
MOST_ROWS = 1024
WILD_SHARE = 0.12
"""Fewer than a tenth of a column's values can be wild, unless the column has changed."""


class Bounds(NamedTuple):
    centre: Tensor
    reach: Tensor
    """Infinite for a column of which too little is known."""

    @classmethod
    def of(cls, x: Tensor) -> "Bounds":
        """From rows ``[n, d]``. Values at the median do not count, so a rare flag is not wild."""
        x = spaced(x, MOST_ROWS)
        centre = median(x)
        distances = -sorted_columns(-(x - centre).abs())
        others = (distances > 0).sum(0)
        usual = distances.gather(0, others[None] // 10)[0]
        return cls(centre, torch.where(others >= FEWEST_VALUES, REACH * usual, torch.inf))

    def excess(self, x: Tensor) -> Tensor:
        """How many reaches each value lies from the centre."""
        return (x - self.centre).abs_() / self.reach

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.centre - self.reach, self.centre + self.reach)

    def robustness(self, x: Tensor) -> Tensor:
        """Each row's weight: 1 within the bounds, and next to nothing far beyond them."""
        return self.excess(x).amax(-1).clamp_(min=1.0).pow_(-2)

    def widened(self, other: "Bounds") -> "Bounds":
        """About the other's centre, and holding both."""
        own = self.reach + (self.centre - other.centre).abs()
        return Bounds(other.centre, torch.maximum(own, other.reach))


class Winsoriser(Component):
    _centre: Tensor
    _reach: Tensor
    _beyond: Tensor
    """How many values of each column have been wild since the last check."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self._keep("centre", zeros(n_features))
        self._keep("reach", zeros(n_features) + torch.inf, unbounded=True)
        self._keep("beyond", zeros(n_features))

    def bounds(self) -> Bounds:
        return Bounds(self._centre.clone(), self._reach.clone())

    def set(self, bounds: Bounds) -> None:
        write(self._centre, bounds.centre)
        write(self._reach, bounds.reach)
        write(self._beyond, 0.0)

    def count_wild(self, x: Tensor) -> None:
        add(self._beyond, (Bounds(self._centre, self._reach).excess(x) > 1).sum(0))

    def _invariants(self) -> Invariants:
        yield "the bounds reach beyond their centre", self._reach > 0

    def too_many_were_wild(self, rows: int) -> bool:
        """Among the ``rows`` since the last check. Counting restarts."""
        too_many = bool((self._beyond > WILD_SHARE * rows).any())
        write(self._beyond, 0.0)
        return too_many
