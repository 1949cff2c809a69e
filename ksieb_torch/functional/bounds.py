"""Telling wild values, such as 99999 for "unknown", from a column's ordinary ones."""

from typing import NamedTuple

import torch
from torch import Tensor

REACH = 8.0
"""How far the bounds lie from the median, in distances within which nine values in ten do."""
FEWEST_VALUES = 20
MOST_ROWS = 1024
TOO_MANY = 0.12
"""Fewer than a tenth of a column's values can be wild, unless the column has changed."""
ROUNDS_BETWEEN_LOOKS = 500
"""How often a model asks whether a column has changed."""


class Bounds(NamedTuple):
    centre: Tensor
    reach: Tensor
    """Infinite for a column of which too little is known."""

    @classmethod
    def of(cls, x: Tensor) -> "Bounds":
        """From rows ``[n, d]``. Values at the median do not count, so a rare flag is not wild."""
        x = spaced(x, MOST_ROWS)
        centre = x.sort(0).values[(len(x) - 1) // 2]
        distances = (x - centre).abs().sort(0, descending=True).values
        others = (distances > 0).sum(0)
        usual = distances.gather(0, others[None] // 10)[0]
        return cls(centre, torch.where(others >= FEWEST_VALUES, REACH * usual, torch.inf))

    def excess(self, x: Tensor) -> Tensor:
        """How many reaches each value lies from the centre."""
        return (x - self.centre).abs_() / self.reach

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.centre - self.reach, self.centre + self.reach)

    def tameness(self, x: Tensor) -> Tensor:
        """Each row's weight: 1 within the bounds, and next to nothing far beyond them."""
        return self.excess(x).amax(-1).clamp_(min=1.0).pow_(-2)

    def widened(self, other: "Bounds") -> "Bounds":
        """About the other's centre, and holding both."""
        own = self.reach + (self.centre - other.centre).abs()
        return Bounds(other.centre, torch.maximum(own, other.reach))


def spaced(rows: Tensor, most: int) -> Tensor:
    """Up to ``most`` of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[torch.arange(most, device=rows.device) * len(rows) // most]
